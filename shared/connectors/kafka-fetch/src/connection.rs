//! A connection to one broker, with one request under way at a time.

use std::io::{self, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use openssl::ssl::{HandshakeError, SslConnector, SslFiletype, SslMethod, SslStream};
use openssl::x509::store::X509StoreBuilder;
use openssl::x509::verify::X509CheckFlags;

use crate::error::RequestError;
use crate::wire::{WireReader, WireWriter};
use crate::{Address, Brokers, FetchError, Tls, login};

/// A broker that is silent for so long counts as gone.
const SOCKET_TIMEOUT: Duration = Duration::from_secs(10);
/// Far above the largest batch that our topics take. The first bytes of another protocol, read as a length, mostly
/// exceed it, so a wrong port is noticed.
const MAX_RESPONSE_BYTES: u32 = 256 << 20;
/// A buffer that one large batch has grown beyond this is shrunk again.
pub(crate) const MAX_KEPT_BUFFER_BYTES: usize = 4 << 20;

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
    /// The number of the last request, which its response must repeat.
    correlation_id: i32,
    /// The last response. The buffer is reused.
    response: Vec<u8>,
}

impl Connection {
    pub fn open(brokers: &Brokers, address: &Address) -> Result<Self, RequestError> {
        let plain = connect(address)?;
        let socket: Box<dyn Socket> = match &brokers.tls {
            Some(tls) => Box::new(start_tls(plain, tls, &address.host)?),
            None => Box::new(plain),
        };
        let mut connection = Self { address: address.clone(), socket, correlation_id: 0, response: Vec::new() };
        if let Some(login) = &brokers.login {
            login::log_in(&mut connection, login)?;
        }
        Ok(connection)
    }

    /// Sends a request and returns the body of the response. After an error the connection is unusable.
    pub fn request(&mut self, api: Api, body: &WireWriter) -> Result<WireReader<'_>, RequestError> {
        self.correlation_id = self.correlation_id.wrapping_add(1);
        let mut request = WireWriter::default();
        request.i16(api.key).i16(api.version).i32(self.correlation_id).text("tidemark").0.extend(&body.0);
        self.socket.write_all(&WireWriter::default().bytes(&request.0).0)?;

        let mut size_prefix = [0; 4];
        self.socket.read_exact(&mut size_prefix)?;
        let len = u32::from_be_bytes(size_prefix);
        if len > MAX_RESPONSE_BYTES {
            return Err(FetchError::MalformedResponse.into());
        }
        self.response.resize(len as usize, 0);
        self.response.shrink_to(MAX_KEPT_BUFFER_BYTES);
        self.socket.read_exact(&mut self.response)?;
        let mut response = WireReader(&self.response);
        if response.i32() == Some(self.correlation_id) {
            Ok(response)
        } else {
            Err(FetchError::MalformedResponse.into())
        }
    }
}

/// Connects to the first of the host's addresses that accepts.
fn connect(Address { host, port }: &Address) -> io::Result<TcpStream> {
    let mut socket = Err(io::Error::other(format!("{host} has no address")));
    for address in (host.as_str(), *port).to_socket_addrs()? {
        socket = socket.or_else(|_| TcpStream::connect_timeout(&address, SOCKET_TIMEOUT / 2));
    }
    let socket = socket?;
    socket.set_nodelay(true)?;
    socket.set_read_timeout(Some(SOCKET_TIMEOUT))?;
    socket.set_write_timeout(Some(SOCKET_TIMEOUT))?;
    Ok(socket)
}

/// Makes the TLS handshake. It uses OpenSSL, so that we trust exactly the brokers that librdkafka does.
fn start_tls(socket: TcpStream, tls: &Tls, host: &str) -> Result<SslStream<TcpStream>, RequestError> {
    let Tls { authority, identity } = tls;
    let mut connector = SslConnector::builder(SslMethod::tls_client())?;
    if let Some(authority) = authority {
        // In place of the system's authorities, and not beside them.
        connector.set_cert_store(X509StoreBuilder::new()?.build());
        if authority.is_dir() {
            connector.load_verify_locations(None, Some(authority.as_path()))?;
        } else {
            connector.load_verify_locations(Some(authority.as_path()), None)?;
        }
    }
    if let Some((certificate, key)) = identity {
        connector.set_certificate_chain_file(certificate)?;
        connector.set_private_key_file(key, SslFiletype::PEM)?;
    }
    let mut session = connector.build().configure()?.into_ssl(host.trim_end_matches('.'))?;
    // Clears the wrapper's ban on partial wildcards, so that a certificate for `kafka-*.example.com` is accepted.
    session.param_mut().set_hostflags(X509CheckFlags::empty());
    session.connect(socket).map_err(|error| match &error {
        HandshakeError::Failure(refused) if refused.ssl().verify_result().as_raw() != 0 => {
            FetchError::Tls(error.to_string()).into()
        }
        // Only a certificate that fails verification is fatal. Any other failure may be a broker that is shutting down,
        // so it is retried.
        _ => io::Error::other(error.to_string()).into(),
    })
}
