use chrono::NaiveTime;
use lettre::message::Mailbox;

use super::Compiler;
use crate::spec::{EmailSpec, HookSpec, MailTls, NotifySpec, Text};
use crate::{Channel, Event, Mail, Notify, Route};

const SUBMISSION_PORT: u16 = 587;
const IMPLICIT_TLS_PORT: u16 = 465;
const SUMMARY_AT: NaiveTime = NaiveTime::from_hms_opt(7, 0, 0).expect("it is a time of day");

impl Compiler {
    pub(super) fn notify(&mut self, pipeline: &Text, spec: &NotifySpec) -> Notify {
        let troubles = || Event::ALL.into_iter().filter(|it| ![Event::LoadSucceeded, Event::DailySummary].contains(it));
        let channel = |route, own: &Option<Vec<Event>>| Channel {
            route,
            events: own.clone().or(spec.on.clone()).unwrap_or_else(|| troubles().collect()),
        };
        let mut channels = Vec::new();
        if let Some(email) = spec.email.as_ref().filter(|email| !email.server.is_empty()) {
            channels.extend(self.mail(email).map(|mail| channel(Route::Email(mail.into()), &email.on)));
        }
        if let Some(slack) = &spec.slack {
            slack.headers.keys().for_each(|name| self.report(name, "Slack takes no headers", "remove them"));
            channels.extend(self.hook(pipeline, slack).map(|address| channel(Route::Slack(address), &slack.on)));
        }
        if let Some(hook) = &spec.webhook {
            let headers = self.headers(&hook.headers);
            channels.extend(
                self.hook(pipeline, hook).map(|address| channel(Route::Webhook { address, headers }, &hook.on)),
            );
        }
        let summary_at = spec.summary_at.as_ref().and_then(|text| {
            let time = NaiveTime::parse_from_str(text, "%H:%M").ok();
            self.expect(time, text, format!("`{text}` is not a time of day"), "write it like \"07:30\"")
        });
        Notify { channels, summary_at: summary_at.unwrap_or(SUMMARY_AT), zone: self.zone(spec.timezone.as_ref()) }
    }

    fn hook(&mut self, pipeline: &Text, spec: &HookSpec) -> Option<url::Url> {
        let address = self.expect(spec.url.as_ref(), pipeline, "a channel of `notify` has no `url`", "add one")?;
        if address.is_empty() { None } else { self.web_address(address) }
    }

    fn mail(&mut self, spec: &EmailSpec) -> Option<Mail> {
        let server = url::Url::parse(&format!("smtp://{}", spec.server)).ok();
        let server = server.filter(|it| it.has_host() && it.path().is_empty() && it.username().is_empty());
        let server = self.expect(server, &spec.server, "this is not a server", "write it like smtp.example.org:587")?;
        let (host, port) = (server.host_str()?.trim_matches(['[', ']']), server.port().unwrap_or(SUBMISSION_PORT));
        let is_local = host == "localhost" || host.parse().is_ok_and(|ip: std::net::IpAddr| ip.is_loopback());
        let tls = spec.tls.unwrap_or(match port {
            IMPLICIT_TLS_PORT => MailTls::Implicit,
            _ if is_local && spec.ca.is_none() => MailTls::None,
            _ => MailTls::Starttls,
        });
        let login = spec.user.as_ref().filter(|user| !user.is_empty()).and_then(|user| {
            if tls == MailTls::None && !is_local {
                self.report(user, "without TLS, the password would be sent as it is", "remove `tls: none`");
            }
            let hint = "add `password: \"${SMTP_PASSWORD}\"`";
            let password = self.expect(spec.password.as_ref(), user, "the user has no `password`", hint)?;
            Some([user.to_string(), password.to_string()])
        });
        self.expect(spec.to.first(), &spec.server, "`to` has no address", "add one");
        let to = spec.to.iter().filter_map(|address| self.mailbox(address)).collect();
        let authority = spec.ca.as_ref().map(|file| self.folder.join(&file.value));
        let helo = spec.helo.as_ref().and_then(|name| {
            let is_domain = !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || ".-".contains(c));
            let hint = "write it like pipelines.example.org";
            self.expect(is_domain.then(|| name.to_string()), name, "this is not a domain name", hint)
        });
        Some(Mail { host: host.to_owned(), port, helo, tls, authority, login, from: self.mailbox(&spec.from)?, to })
    }

    fn mailbox(&mut self, text: &Text) -> Option<Mailbox> {
        let hint = "write it like data@example.org or \"Data team <data@example.org>\", and several as a list";
        self.expect(text.parse().ok(), text, format!("`{text}` is not a mail address"), hint)
    }
}
