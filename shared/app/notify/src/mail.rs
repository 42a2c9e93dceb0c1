//! Takes a message and sends it by mail. We speak SMTP step by step, because lettre's transport gives up at the first
//! recipient that is refused.

use std::error::Error;

use lettre::message::header::{ContentType, HeaderName, HeaderValue};
use lettre::transport::smtp::authentication::{Credentials, DEFAULT_MECHANISMS};
use lettre::transport::smtp::client::{Certificate, CertificateStore, SmtpConnection, TlsParameters};
use lettre::transport::smtp::commands;
use lettre::transport::smtp::extension::{ClientId, MailParameter};
use tidemark_config::spec::MailTls;
use tidemark_config::{Mail, Route};

use crate::Message;
use crate::send::{Delivered, TIMEOUT};

type Failure = Box<dyn Error + Send + Sync>;

/// Sends the message, and fails only if no recipient gets it.
pub(crate) fn send(mail: &Mail, message: &Message) -> Result<Delivered, Failure> {
    let content = compose(mail, message)?;
    let mut server = connect(mail)?;
    let outcome = transmit(&mut server, mail, &content);
    // This says QUIT and hangs up, also after a success.
    server.abort();
    outcome
}

fn compose(mail: &Mail, message: &Message) -> Result<Vec<u8>, Failure> {
    let builder = mail.to.iter().cloned().fold(lettre::Message::builder(), |builder, to| builder.to(to));
    let builder = builder
        .from(mail.from.clone())
        .subject(message.subject())
        .message_id(Some(format!("<{}@{}>", message.id, mail.from.email.domain())))
        .raw_header(HeaderValue::new(HeaderName::new_from_ascii_str("Auto-Submitted"), "auto-generated".to_owned()))
        .header(ContentType::TEXT_PLAIN);
    Ok(builder.body(message.text())?.formatted())
}

fn connect(mail: &Mail) -> Result<SmtpConnection, Failure> {
    let name = ClientId::Domain(helo_name(mail));
    let implicit_tls = if mail.tls == MailTls::Implicit { Some(tls_parameters(mail)?) } else { None };
    let mut server =
        SmtpConnection::connect((&*mail.host, mail.port), Some(TIMEOUT), &name, implicit_tls.as_ref(), None)?;
    if mail.tls == MailTls::Starttls {
        server.starttls(&tls_parameters(mail)?, &name)?;
    }
    if let Some([user, password]) = mail.login.clone() {
        server.auth(DEFAULT_MECHANISMS, &Credentials::new(user, password))?;
    }
    Ok(server)
}

/// Returns the name for the SMTP greeting. Servers require a full domain name, which a container's name seldom is.
fn helo_name(mail: &Mail) -> String {
    let host = nix::unistd::gethostname().ok().and_then(|name| name.into_string().ok());
    let host = host.filter(|name| name.contains('.') && !name.starts_with("localhost"));
    mail.helo.clone().or(host).unwrap_or_else(|| mail.from.email.domain().to_owned())
}

fn transmit(server: &mut SmtpConnection, mail: &Mail, content: &[u8]) -> Result<Delivered, Failure> {
    let is_ascii = mail.to.iter().chain([&mail.from]).all(|mailbox| mailbox.email.to_string().is_ascii());
    let parameters = if is_ascii { Vec::new() } else { vec![MailParameter::SmtpUtfEight] };
    server.command(commands::Mail::new(Some(mail.from.email.clone()), parameters))?;
    let mut refusals = Vec::new();
    let mut deferred = Vec::new();
    for recipient in &mail.to {
        let Err(error) = server.command(commands::Rcpt::new(recipient.email.clone(), Vec::new())) else { continue };
        if error.is_transient() {
            deferred.push(recipient.clone());
        } else if !error.is_permanent() {
            return Err(error.into());
        }
        refusals.push(format!("{}: {error}", recipient.email));
    }
    if refusals.len() == mail.to.len() {
        return Err(refusals.join("; ").into());
    }
    server.command(commands::Data)?;
    server.message(content)?;
    let deferred = (!deferred.is_empty()).then(|| Route::Email(Box::new(Mail { to: deferred, ..mail.clone() })));
    Ok(Delivered { refusals, deferred })
}

fn tls_parameters(mail: &Mail) -> Result<TlsParameters, Failure> {
    let mut tls = TlsParameters::builder(mail.host.clone());
    if let Some(file) = &mail.authority {
        let bundle =
            std::fs::read_to_string(file).map_err(|cause| format!("cannot read {}: {cause}", file.display()))?;
        tls = tls.certificate_store(CertificateStore::None);
        for pem in bundle.split_inclusive("-----END CERTIFICATE-----").filter(|text| text.contains("-----BEGIN")) {
            tls = tls.add_root_certificate(Certificate::from_pem(pem.as_bytes())?);
        }
    }
    Ok(tls.build()?)
}
