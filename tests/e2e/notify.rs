//! `notify`, against a real SMTP server.

use std::fs;

use crate::harness::{AUTHORITY, Deployment, Inbox, contains, eventually, free_port};
use crate::sources::Publisher;

const SHOP: &str = "
name: shop
streams:
  sales: {time: at, topic: {partitions: 1}, postgres: true, fields: {at: timestamp, amount: int}}
windows:
  hourly: {from: sales, tumble: 1h, idle: 1s, topic: {partitions: 1}, select: {total: sum(amount)}, anomaly: {column: total, min_history: 3}}
notify:
  email: {server: '127.0.0.1:PORT', ca: ca.pem, user: me, password: hunter2, from: Tidemark <t@example.org>, to: [a@example.org, b@example.org]}
  slack: HOOKS/slack
  webhook: {url: HOOKS/secret, headers: {X-Token: abc}, on: [load_succeeded, daily_summary]}
";
const SALES: &str = "/v1/ingest/shop/sales";

#[test]
fn a_storm_is_one_message_that_outlasts_an_outage_and_users_text_stays_text() {
    let (hooks, port, identity) = (Publisher::start(), free_port(), AUTHORITY.issue());
    let deployment = Deployment::new(&SHOP.replace("PORT", &port.to_string()).replace("HOOKS", &hooks.url));
    fs::write(deployment.folder().join("ca.pem"), AUTHORITY.certificate()).unwrap();
    fs::write(deployment.folder().join("server.pem"), identity.certificate() + &identity.key()).unwrap();
    let [ingest, _processor, _sink] = ["ingest", "processor", "sink"].map(|role| deployment.start(role, &[]));
    let hostile = "\"<!channel> &\r\nBcc: x@example.org\"";
    (0..30).for_each(|_| assert_eq!(ingest.post(SALES, format!("at,amount\n2024-01-01,{hostile}")).status, 422));

    // No channel takes anything yet. That holds up no row, and leaves the service ready.
    let mut registrar = deployment.start("registrar", &[]);
    let hours: String = [10, 11, 10, 11, 500]
        .iter()
        .zip(1..)
        .map(|(amount, hour)| format!("2024-01-01 0{hour}:00,{amount}\n"))
        .collect();
    ingest.post(SALES, hours).receipt();
    deployment.await_postgres("SELECT count(*) FROM shop.sales", &["5"]);
    for channel in ["email", "slack", "webhook"] {
        eventually(|| contains(&registrar.get("/readyz").text, &format!("cannot notify by {channel}")));
    }
    assert_eq!(registrar.metric(r#"tidemark_outlet_up{outlet="email",pipeline="shop"}"#), Some(0.0));
    let readiness = registrar.get("/readyz");
    assert!(readiness.status == 200 && !readiness.text.contains("secret"), "{readiness:?}");

    registrar.kill();
    deployment.postgres("UPDATE tidemark.tables SET created_at = now() - interval '2 days'").unwrap();
    deployment
        .postgres(
            "UPDATE tidemark.loads SET ingested_at = date_bin('1 day', now(), '2000-01-01 07:00Z') - interval '1 hour'",
        )
        .unwrap();
    let inbox = Inbox::start(deployment.folder(), port, &["--secured", "server.pem", "hunter2"]);
    ["/slack", "/secret"].iter().for_each(|path| hooks.put(path, 200, "ok"));
    registrar.respawn().await_ready();
    contains(&inbox.await_text("30 loads failed"), "And 10 more.").unwrap();
    inbox.await_text("Persistent rejects in sales");
    inbox.await_text("Anomaly in hourly: 500.0 where 10.5 was expected");
    eventually(|| hooks.posted("/secret").get(1).map(drop).ok_or("no summary yet"));
    deployment.await_postgres("SELECT count(*) FROM tidemark.notices", &["0"]);

    let mails = inbox.about("");
    assert_eq!(mails.len(), 3, "{mails:#?}");
    for mail in mails {
        assert_eq!(mail["to"], serde_json::json!(["a@example.org", "b@example.org"]));
        assert!(mail["headers"].get("Bcc").is_none() && !mail["text"].as_str().unwrap().contains("\nBcc"), "{mail}");
    }
    let slack = serde_json::json!(hooks.posted("/slack")).to_string();
    assert!(slack.contains("&lt;!channel&gt; &amp;") && !slack.contains('<'), "{slack}");
    let [load, summary] = &hooks.posted("/secret")[..] else { panic!("{:?}", hooks.posted("/secret")) };
    assert_eq!((load["event"].as_str(), load["details"][0]["accepted"].as_i64()), (Some("load_succeeded"), Some(5)));
    contains(summary["subject"].as_str().unwrap(), "31 loads, 30 failed, 5 rows accepted").unwrap();
    assert!(hooks.requests().iter().any(|(_, headers)| headers.get("x-token").is_some_and(|token| token == "abc")));
}

#[test]
fn a_dead_recipient_stops_no_mail_and_a_busy_webhook_is_left_alone() {
    let (hooks, port) = (Publisher::start(), free_port());
    hooks.put("/hook", 429, "");
    hooks.set_header("retry-after", "5");
    let deployment = Deployment::new(&format!(
        "{{name: shop, streams: {{sales: {{fields: {{amount: int}}}}}}, notify: {{webhook: '{}/hook', \
         email: {{server: '127.0.0.1:{port}', from: t@example.org, to: [gone@example.org, grey@example.org, a@example.org]}}}}}}",
        hooks.url
    ));
    let inbox = Inbox::start(deployment.folder(), port, &[]);
    let [ingest, registrar] = ["ingest", "registrar"].map(|role| deployment.start(role, &[]));
    assert_eq!(ingest.post(SALES, "amount\nnone").status, 422);

    let mails = eventually(|| <[_; 2]>::try_from(inbox.about("failed")));
    assert_eq!(
        mails.each_ref().map(|mail| mail["to"].to_string()),
        [r#"["a@example.org"]"#, r#"["grey@example.org"]"#]
    );
    let helo = mails[0]["helo"].as_str().unwrap();
    assert!(helo.contains('.') && !helo.starts_with('['), "{helo}");
    registrar.await_report("mail is refused for gone@example.org");
    assert!(eventually(|| hooks.first_pause().ok_or("no retry yet")).as_secs() >= 5);
}
