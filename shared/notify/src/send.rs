//! Delivery. It blocks, and its errors show no secret.

use std::error::Error;
use std::time::Duration;

use lettre::message::header::{ContentType, HeaderName, HeaderValue};
use lettre::transport::smtp::authentication::Credentials;
use lettre::transport::smtp::client::{Certificate, CertificateStore, Tls, TlsParameters};
use lettre::{SmtpTransport, Transport};
use reqwest::blocking::Client;
use reqwest::{Url, redirect};
use tidemark_pipeline::spec::MailTls;
use tidemark_pipeline::{Mail, Route};

use crate::Message;

const PATIENCE: Duration = Duration::from_secs(10);

type Failure = Box<dyn Error + Send + Sync>;

pub fn send(route: &Route, message: &Message) -> Result<(), Failure> {
    match route {
        Route::Email(mail) => {
            email(mail, message).map_err(|cause| format!("{}:{}: {cause}", mail.host, mail.port).into())
        }
        Route::Slack(address) => post(address, &[], &message.for_slack()),
        Route::Webhook { address, headers } => post(address, headers, &message.for_programs()),
    }
}

fn email(mail: &Mail, message: &Message) -> Result<(), Failure> {
    let draft = mail.to.iter().cloned().fold(lettre::Message::builder(), |draft, to| draft.to(to));
    let draft = draft
        .from(mail.from.clone())
        .subject(message.subject())
        .message_id(Some(format!("<{}@{}>", message.id, mail.from.email.domain())))
        .raw_header(HeaderValue::new(HeaderName::new_from_ascii_str("Auto-Submitted"), "auto-generated".to_owned()))
        .header(ContentType::TEXT_PLAIN);
    let tls = match mail.tls {
        MailTls::Starttls => Tls::Required(trust(mail)?),
        MailTls::Implicit => Tls::Wrapper(trust(mail)?),
        MailTls::None => Tls::None,
    };
    let mut server = SmtpTransport::builder_dangerous(&mail.host).port(mail.port).tls(tls).timeout(Some(PATIENCE));
    if let Some([user, password]) = mail.login.clone() {
        server = server.credentials(Credentials::new(user, password));
    }
    server.build().send(&draft.body(message.text())?)?;
    Ok(())
}

fn trust(mail: &Mail) -> Result<TlsParameters, Failure> {
    let mut tls = TlsParameters::builder(mail.host.clone());
    if let Some(file) = &mail.authority {
        let all = std::fs::read_to_string(file).map_err(|cause| format!("cannot read {}: {cause}", file.display()))?;
        tls = tls.certificate_store(CertificateStore::None);
        for one in all.split_inclusive("-----END CERTIFICATE-----").filter(|text| text.contains("-----BEGIN")) {
            tls = tls.add_root_certificate(Certificate::from_pem(one.as_bytes())?);
        }
    }
    Ok(tls.build()?)
}

/// A redirect is not followed, because the headers would go with it.
fn post(address: &Url, headers: &[(String, String)], body: &serde_json::Value) -> Result<(), Failure> {
    let client = Client::builder().redirect(redirect::Policy::none()).timeout(PATIENCE).build()?;
    let request =
        headers.iter().fold(client.post(address.clone()), |request, (name, value)| request.header(name, value));
    let cause = match request.json(body).send().map_err(reqwest::Error::without_url) {
        Ok(answer) if answer.status().is_success() => return Ok(()),
        Ok(answer) => format!("it answers {}", answer.status()),
        Err(error) => std::iter::successors(Some(&error as &dyn Error), |it| (*it).source())
            .fold(String::new(), |_, it| it.to_string()),
    };
    Err(format!("{}: {cause}", address.origin().ascii_serialization()).into())
}
