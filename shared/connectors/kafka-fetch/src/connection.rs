//! A connection to one broker, with one request under way at a time.

use std::io::{self, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use openssl::ssl::{HandshakeError, SslConnector, SslFiletype, SslMethod, SslStream};
use openssl::x509::store::X509StoreBuilder;
use openssl::x509::verify::X509CheckFlags;

use crate::error::Fault;
use crate::wire::{Draft, Wire};
use crate::{Address, Brokers, FetchError, Tls, login};

/// A broker that is silent for so long counts as gone.
const PATIENCE: Duration = Duration::from_secs(10);
/// Far above the largest batch that our topics take. What is not Kafka mostly begins with a greater number.
const MAX_ANSWER_BYTES: u32 = 256 << 20;
/// A buffer that one large batch has grown beyond this is shrunk again.
pub(crate) const KEPT_BYTES: usize = 4 << 20;

/// A kind of request, and the version of it that we speak.
pub(crate) struct Api {
    pub key: i16,
    pub version: i16,
}

trait Socket: Read + Write {}
impl<T: Read + Write> Socket for T {}

pub(crate) struct Connection {
    pub address: Address,
    socket: Box<dyn Socket>,
    requests: i32,
    answer: Vec<u8>,
}

impl Connection {
    pub fn open(brokers: &Brokers, address: &Address) -> Result<Self, Fault> {
        let plain = connect(address)?;
        let socket: Box<dyn Socket> = match &brokers.tls {
            Some(tls) => Box::new(secure(plain, tls, &address.host)?),
            None => Box::new(plain),
        };
        let mut connection = Self { address: address.clone(), socket, requests: 0, answer: Vec::new() };
        if let Some(login) = &brokers.login {
            login::log_in(&mut connection, login)?;
        }
        Ok(connection)
    }

    /// Returns the body of the answer. After an error the connection is spent.
    pub fn ask(&mut self, api: Api, body: &Draft) -> Result<Wire<'_>, Fault> {
        self.requests = self.requests.wrapping_add(1);
        let mut request = Draft::default();
        request.i16(api.key).i16(api.version).i32(self.requests).text("tidemark").0.extend(&body.0);
        self.socket.write_all(&Draft::default().bytes(&request.0).0)?;

        let mut head = [0; 4];
        self.socket.read_exact(&mut head)?;
        let len = Some(u32::from_be_bytes(head)).filter(|len| *len <= MAX_ANSWER_BYTES).ok_or(FetchError::Garbled)?;
        self.answer.resize(len as usize, 0);
        self.answer.shrink_to(KEPT_BYTES);
        self.socket.read_exact(&mut self.answer)?;
        let mut answer = Wire(&self.answer);
        if answer.i32() == Some(self.requests) { Ok(answer) } else { Err(FetchError::Garbled.into()) }
    }
}

fn connect(Address { host, port }: &Address) -> io::Result<TcpStream> {
    let mut socket = Err(io::Error::other(format!("{host} has no address")));
    for address in (host.as_str(), *port).to_socket_addrs()? {
        socket = socket.or_else(|_| TcpStream::connect_timeout(&address, PATIENCE / 2));
    }
    let socket = socket?;
    socket.set_nodelay(true)?;
    socket.set_read_timeout(Some(PATIENCE))?;
    socket.set_write_timeout(Some(PATIENCE))?;
    Ok(socket)
}

/// With OpenSSL, so that we trust exactly the brokers that librdkafka does.
fn secure(socket: TcpStream, Tls { authority, identity }: &Tls, host: &str) -> Result<SslStream<TcpStream>, Fault> {
    let mut connector = SslConnector::builder(SslMethod::tls_client())?;
    if let Some(authority) = authority {
        // In place of the system's authorities, and not beside them.
        connector.set_cert_store(X509StoreBuilder::new()?.build());
        let (file, folder) = if authority.is_dir() { (None, Some(&**authority)) } else { (Some(&**authority), None) };
        connector.load_verify_locations(file, folder)?;
    }
    if let Some((certificate, key)) = identity {
        connector.set_certificate_chain_file(certificate)?;
        connector.set_private_key_file(key, SslFiletype::PEM)?;
    }
    let mut session = connector.build().configure()?.into_ssl(host.trim_end_matches('.'))?;
    // A name such as `kafka-*.example.com` counts too.
    session.param_mut().set_hostflags(X509CheckFlags::empty());
    session.connect(socket).map_err(|error| match &error {
        HandshakeError::Failure(refused) if refused.ssl().verify_result().as_raw() != 0 => {
            FetchError::Tls(error.to_string()).into()
        }
        // A broker that stops hangs up in the middle of a handshake.
        _ => io::Error::other(error.to_string()).into(),
    })
}
