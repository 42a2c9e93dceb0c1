//! Takes the `notify` section as written, and gives a [`Notify`] with the channels that are switched on.

use chrono::NaiveTime;
use lettre::message::Mailbox;

use super::Compiler;
use crate::spec::{EmailSpec, HookSpec, MailTls, NotifySpec, Text};
use crate::{Channel, Event, Mail, Notify, Route};

const SUBMISSION_PORT: u16 = 587;
const IMPLICIT_TLS_PORT: u16 = 465;
const DEFAULT_SUMMARY_AT: NaiveTime = NaiveTime::from_hms_opt(7, 0, 0).expect("it is a time of day");

impl Compiler {
    /// `pipeline` is the pipeline's name, on whose line a missing `url` is reported.
    pub(super) fn notify(&mut self, pipeline: &Text, spec: &NotifySpec) -> Notify {
        let is_problem = |event: &Event| ![Event::LoadSucceeded, Event::DailySummary].contains(event);
        let default_events = || Event::ALL.into_iter().filter(is_problem).collect::<Vec<_>>();
        let channel = |route, events: &Option<Vec<Event>>| Channel {
            route,
            events: events.clone().or(spec.on.clone()).unwrap_or_else(default_events),
        };
        let mut channels = Vec::new();
        if let Some(email) = &spec.email
            && !email.server.is_empty()
            && let Some(mail) = self.mail(email)
        {
            channels.push(channel(Route::Email(mail.into()), &email.on));
        }
        if let Some(slack) = &spec.slack {
            for name in slack.headers.keys() {
                self.report(name, "Slack takes no headers", "remove them");
            }
            if let Some(address) = self.hook(pipeline, slack) {
                channels.push(channel(Route::Slack(address), &slack.on));
            }
        }
        if let Some(hook) = &spec.webhook {
            let headers = self.headers(&hook.headers);
            if let Some(address) = self.hook(pipeline, hook) {
                channels.push(channel(Route::Webhook { address, headers }, &hook.on));
            }
        }
        let summary_at = spec.summary_at.as_ref().and_then(|text| {
            let time = NaiveTime::parse_from_str(text, "%H:%M").ok();
            self.require(time, text, format!("`{text}` is not a time of day"), "write it like \"07:30\"")
        });
        let zone = self.zone(spec.timezone.as_ref());
        Notify { channels, summary_at: summary_at.unwrap_or(DEFAULT_SUMMARY_AT), zone }
    }

    /// Returns a webhook's URL. An empty URL switches the channel off.
    fn hook(&mut self, pipeline: &Text, spec: &HookSpec) -> Option<url::Url> {
        let address = self.require(spec.url.as_ref(), pipeline, "a channel of `notify` has no `url`", "add one")?;
        if address.is_empty() { None } else { self.web_address(address) }
    }

    fn mail(&mut self, spec: &EmailSpec) -> Option<Mail> {
        let server = url::Url::parse(&format!("smtp://{}", spec.server)).ok();
        let server = server.filter(|url| url.has_host() && url.path().is_empty() && url.username().is_empty());
        let server =
            self.require(server, &spec.server, "this is not a server", "write it like smtp.example.org:587")?;
        let host = server.host_str()?.trim_matches(['[', ']']);
        let port = server.port().unwrap_or(SUBMISSION_PORT);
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
            let password = self.require(spec.password.as_ref(), user, "the user has no `password`", hint)?;
            Some([user.to_string(), password.to_string()])
        });
        self.require(spec.to.first(), &spec.server, "`to` has no address", "add one");
        let to = spec.to.iter().filter_map(|address| self.mailbox(address)).collect();
        let authority = spec.ca.as_ref().map(|file| self.folder.join(&file.value));
        let helo = spec.helo.as_ref().and_then(|name| {
            let is_domain = !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || ".-".contains(c));
            let hint = "write it like pipelines.example.org";
            self.ensure(is_domain, name, "this is not a domain name", hint)?;
            Some(name.to_string())
        });
        Some(Mail { host: host.to_owned(), port, helo, tls, authority, login, from: self.mailbox(&spec.from)?, to })
    }

    fn mailbox(&mut self, text: &Text) -> Option<Mailbox> {
        let hint = "write it like data@example.org or \"Data team <data@example.org>\", and several as a list";
        self.require(text.parse().ok(), text, format!("`{text}` is not a mail address"), hint)
    }
}
