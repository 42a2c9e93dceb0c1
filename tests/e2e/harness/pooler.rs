use std::net::TcpStream;
use std::process::{Child, Command, Stdio};

use super::{Deployment, eventually, free_port};

/// PgBouncer in front of a deployment's database. It stops when it is dropped.
pub struct Pooler {
    pub url: String,
    server: Child,
}

impl Pooler {
    /// `settings` are lines of its `[pgbouncer]` section.
    pub fn start(deployment: &Deployment, settings: &str) -> Self {
        let port = free_port();
        let backend = deployment.servers.postgres_address();
        let (host, backend_port) = backend.split_once(':').unwrap();
        // It refuses to run as root.
        let user = if nix::unistd::geteuid().is_root() { "user = nobody" } else { "" };
        let text = format!(
            "[databases]\n* = host={host} port={backend_port} user=tidemark\n[pgbouncer]\nlisten_addr = 127.0.0.1\n\
             listen_port = {port}\nunix_socket_dir =\nauth_type = any\n{user}\n{settings}\n"
        );
        let file = deployment.folder().join(format!("pgbouncer-{port}.ini"));
        std::fs::write(&file, text).unwrap();
        let server = Command::new("pgbouncer").arg(file).stderr(Stdio::null()).spawn();
        let server = server.expect("pgbouncer is not installed; run the tests with scripts/test");
        let pooler = Self { url: deployment.postgres_url.replace(backend, &format!("127.0.0.1:{port}")), server };
        eventually(|| TcpStream::connect(("127.0.0.1", port)));
        pooler
    }
}

impl Drop for Pooler {
    fn drop(&mut self) {
        self.server.kill().unwrap();
        self.server.wait().unwrap();
    }
}
