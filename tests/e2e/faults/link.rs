//! The network between the services and Kafka: a proxy on loopback that can be cut, also in the middle of a commit.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use parking_lot::Mutex;

const HOST: &str = "127.0.0.1";
/// The API key of the request that commits a transaction.
const END_TXN: [u8; 2] = 26_i16.to_be_bytes();
/// Responses that name brokers are small.
const LARGEST_REWRITTEN: usize = 64 << 10;

/// What is lost when the link is cut during a commit.
#[derive(Clone, Copy, Debug)]
pub enum Lost {
    Request,
    Answer,
}

#[derive(Default)]
struct State {
    /// The brokers' ports, each with ours for it.
    ports: Vec<(u16, u16)>,
    is_cut: AtomicBool,
    is_closed: AtomicBool,
    trap: Mutex<Option<Lost>>,
    sockets: Mutex<Vec<std::sync::Weak<TcpStream>>>,
}

pub struct Link(Arc<State>);

impl Link {
    pub fn to(brokers: &str) -> Self {
        let listen =
            |broker: &str| (broker.rsplit_once(':').unwrap().1.parse().unwrap(), TcpListener::bind((HOST, 0)).unwrap());
        let listeners: Vec<(u16, _)> = brokers.split(',').map(listen).collect();
        let ports =
            listeners.iter().map(|(broker, listener)| (*broker, listener.local_addr().unwrap().port())).collect();
        let state = Arc::new(State { ports, ..State::default() });
        for (broker, listener) in listeners {
            let state = Arc::clone(&state);
            thread::spawn(move || {
                for client in listener.incoming().flatten().take_while(|_| !state.is_closed.load(SeqCst)) {
                    let _ = state.connect(client, broker);
                }
            });
        }
        Self(state)
    }

    pub fn address(&self) -> String {
        self.0.ports.iter().map(|(_, own)| format!("{HOST}:{own}")).collect::<Vec<_>>().join(",")
    }

    pub fn cut(&self) {
        self.0.cut();
    }

    pub fn cut_at_next_commit(&self, lost: Lost) {
        *self.0.trap.lock() = Some(lost);
    }

    pub fn is_cut(&self) -> bool {
        self.0.is_cut.load(SeqCst)
    }

    pub fn repair(&self) {
        self.0.is_cut.store(false, SeqCst);
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.0.is_closed.store(true, SeqCst);
        self.0.cut();
        // Wakes each listener, so that it sees that it is closed.
        self.0.ports.iter().for_each(|(_, own)| drop(TcpStream::connect((HOST, *own))));
    }
}

impl State {
    fn cut(&self) {
        self.is_cut.store(true, SeqCst);
        self.sockets
            .lock()
            .drain(..)
            .filter_map(|socket| socket.upgrade())
            .for_each(|socket| drop(socket.shutdown(Shutdown::Both)));
    }

    fn connect(self: &Arc<Self>, client: TcpStream, broker: u16) -> io::Result<()> {
        if self.is_cut.load(SeqCst) {
            return Ok(());
        }
        let sockets = [client, TcpStream::connect((HOST, broker))?].map(Arc::new);
        sockets.iter().try_for_each(|socket| socket.set_nodelay(true))?;
        self.sockets.lock().extend(sockets.iter().map(Arc::downgrade));
        for (from, to) in [(0, 1), (1, 0)] {
            let (state, sockets) = (Arc::clone(self), sockets.clone());
            thread::spawn(move || {
                let _ = state.forward(&sockets[from], &sockets[to], from == 0);
                sockets.iter().for_each(|socket| drop(socket.shutdown(Shutdown::Both)));
            });
        }
        Ok(())
    }

    /// Kafka's frames are a length in four bytes, then that many bytes.
    fn forward(&self, mut from: &TcpStream, mut to: &TcpStream, is_request: bool) -> io::Result<()> {
        loop {
            let mut length = [0; 4];
            from.read_exact(&mut length)?;
            let mut frame = length.to_vec();
            from.take(u32::from_be_bytes(length).into()).read_to_end(&mut frame)?;
            if self.is_cut.load(SeqCst) {
                return Ok(());
            }
            if !is_request && frame.len() <= LARGEST_REWRITTEN {
                self.name_ourselves(&mut frame);
            }
            let is_commit = is_request && frame[4..].starts_with(&END_TXN);
            let Some(lost) = self.trap.lock().take_if(|_| is_commit) else {
                to.write_all(&frame)?;
                continue;
            };
            self.is_cut.store(true, SeqCst);
            if matches!(lost, Lost::Answer) {
                to.write_all(&frame)?;
            }
            self.cut();
        }
    }

    /// Clients go wherever a broker says its peers are: a host, followed by a port in four bytes.
    fn name_ourselves(&self, frame: &mut [u8]) {
        for at in 0..frame.len().saturating_sub(HOST.len() + 3) {
            if frame[at] == b'1' && frame[at..].starts_with(HOST.as_bytes()) {
                let port = &mut frame[at + HOST.len() + 2..][..2];
                if let Some((_, own)) = self.ports.iter().find(|(broker, _)| broker.to_be_bytes() == *port) {
                    port.copy_from_slice(&own.to_be_bytes());
                }
            }
        }
    }
}
