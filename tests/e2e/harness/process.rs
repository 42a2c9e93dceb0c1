use std::fs::{self, File};
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU16, Ordering};

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;
use reqwest::blocking::{Body, Client, RequestBuilder};
use reqwest::header::HeaderMap;
use serde_json::Value;

use super::{AUTHORITY, PATIENCE, contains, eventually};

static CLIENT: LazyLock<Client> = LazyLock::new(|| {
    let authority = reqwest::Certificate::from_pem(AUTHORITY.certificate().as_bytes()).unwrap();
    Client::builder()
        .no_proxy()
        .tls_certs_only([authority])
        .pool_max_idle_per_host(0)
        .timeout(*PATIENCE)
        .build()
        .unwrap()
});

pub fn free_port() -> u16 {
    // Below the local servers' ports, and those of outgoing connections.
    static NEXT_PORT: AtomicU16 = AtomicU16::new(12_000);
    let mut ports = std::iter::repeat_with(|| NEXT_PORT.fetch_add(1, Ordering::Relaxed));
    ports.find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok()).unwrap()
}

/// The binary, run in `folder`, with none of the caller's settings.
pub fn tidemark(folder: &Path, arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tidemark"));
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("TIDEMARK_")) {
        command.env_remove(name);
    }
    command.args(arguments).current_dir(folder).stdin(Stdio::null());
    command
}

/// A command that has ended.
#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Ran {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Self { code: output.status.code(), out: text(output.stdout), err: text(output.stderr) }
    }

    #[track_caller]
    pub fn lines(self) -> Vec<String> {
        assert_eq!(self.code, Some(0), "{}{}", self.out, self.err);
        self.out.lines().map(str::to_owned).collect()
    }

    #[track_caller]
    pub fn fails_with(&self, message: &str) {
        assert!(self.code == Some(1) && (self.err.contains(message) || self.out.contains(message)), "{self:#?}");
    }
}

/// An HTTP response.
#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
}

impl Answer {
    pub fn to(request: RequestBuilder) -> reqwest::Result<Self> {
        let response = request.send()?;
        Ok(Self { status: response.status().as_u16(), headers: response.headers().clone(), text: response.text()? })
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.text).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }

    #[track_caller]
    pub fn assert_problem(&self, status: u16, cause: &str) {
        let found = (self.status, self.headers["content-type"].to_str().unwrap());
        assert_eq!(found, (status, "application/problem+json"), "{self:?}");
        contains(self.json()["detail"].as_str().unwrap(), cause).unwrap();
    }

    /// The receipt of a load that was taken.
    #[track_caller]
    pub fn receipt(&self) -> Value {
        assert_eq!(self.status, 200, "{}", self.text);
        self.json()
    }
}

pub fn post(url: &str, headers: &[(&str, &str)], body: impl Into<Body>) -> reqwest::Result<Answer> {
    Answer::to(with_headers(CLIENT.post(url), headers).body(body))
}

fn with_headers(request: RequestBuilder, headers: &[(&str, &str)]) -> RequestBuilder {
    headers.iter().fold(request, |request, (name, value)| request.header(*name, *value))
}

/// A running service. Dropping it kills it, and shows its log if the test is failing.
pub struct Process {
    pub http: String,
    command: Command,
    child: Child,
    log: PathBuf,
}

impl Process {
    /// Gives the command a port of its own, which it keeps across restarts. Does not wait for it.
    pub fn spawn(mut command: Command) -> Self {
        let port = free_port();
        let scheme = if command.get_envs().any(|(name, _)| name == "TIDEMARK_TLS_CERT") { "https" } else { "http" };
        let log = command
            .get_current_dir()
            .unwrap()
            .join(format!("{}-{port}.log", command.get_args().next().unwrap().display()));
        let file = File::options().create(true).append(true).open(&log).unwrap();
        command.env("TIDEMARK_LISTEN", format!("127.0.0.1:{port}")).stdout(file.try_clone().unwrap()).stderr(file);
        Self { http: format!("{scheme}://127.0.0.1:{port}"), child: command.spawn().unwrap(), command, log }
    }

    #[track_caller]
    pub fn ready(mut self) -> Self {
        self.await_ready();
        self
    }

    #[track_caller]
    pub fn await_ready(&mut self) {
        eventually(|| {
            assert_eq!(self.child.try_wait().unwrap(), None, "it has ended");
            match self.try_get("/readyz") {
                Ok(answer) if answer.status == 200 => Ok(()),
                other => Err(other),
            }
        });
    }

    pub fn try_get(&self, path: &str) -> reqwest::Result<Answer> {
        Answer::to(CLIENT.get(format!("{}{path}", self.http)))
    }

    pub fn get(&self, path: &str) -> Answer {
        self.try_get(path).unwrap()
    }

    pub fn get_with(&self, path: &str, headers: &[(&str, &str)]) -> Answer {
        Answer::to(with_headers(CLIENT.get(format!("{}{path}", self.http)), headers)).unwrap()
    }

    pub fn post(&self, path: &str, body: impl Into<Body>) -> Answer {
        self.post_with(path, &[], body)
    }

    pub fn post_with(&self, path: &str, headers: &[(&str, &str)], body: impl Into<Body>) -> Answer {
        post(&format!("{}{path}", self.http), headers, body).unwrap()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap_or_default()
    }

    pub fn signal(&self, signal: Signal) {
        kill(self.pid(), signal).unwrap();
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id().cast_signed())
    }

    /// How many processes it has started that are still running.
    pub fn children(&self) -> usize {
        let states = Ran::of(Command::new("ps").args(["-A", "-o", "ppid=,stat="])).lines();
        let parent = format!("{} ", self.pid());
        states.iter().filter(|line| line.trim_start().starts_with(&parent) && !line.contains('Z')).count()
    }

    /// Waits until `/readyz` gives these words as a reason or a warning.
    #[track_caller]
    pub fn await_report(&self, words: &str) {
        eventually(|| contains(&self.try_get("/readyz").map_err(|error| error.to_string())?.text, words));
    }

    /// Waits until it has given up, and checks what it said.
    #[track_caller]
    pub fn await_refusal(mut self, words: &[&str]) {
        assert_eq!(self.await_exit().code(), Some(1));
        words.iter().for_each(|wanted| contains(&self.log(), wanted).unwrap());
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    pub fn await_frozen(&self) {
        eventually(|| match waitpid(self.pid(), Some(WaitPidFlag::WUNTRACED | WaitPidFlag::WNOHANG)).unwrap() {
            WaitStatus::Stopped(..) => Ok(()),
            other => Err(other),
        });
    }

    /// The sum of the samples whose name and labels start with `name`. `None` if the process does not answer.
    pub fn metric(&self, name: &str) -> Option<f64> {
        let text = self.try_get("/metrics").ok()?.text;
        Some(
            text.lines()
                .filter(|line| line.starts_with(name))
                .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
                .sum(),
        )
    }

    /// Like [`respawn`](Self::respawn), with a fail point set for this one life.
    pub fn respawn_armed(&mut self, failpoint: &str) {
        self.command.env("TIDEMARK_FAILPOINT", failpoint);
        self.respawn();
        self.command.env_remove("TIDEMARK_FAILPOINT");
    }

    #[track_caller]
    pub fn await_exit(&mut self) -> ExitStatus {
        eventually(|| self.child.try_wait().unwrap().ok_or("it is still running"))
    }

    /// Asks it to stop, and checks that it does so cleanly.
    #[track_caller]
    pub fn stop(&mut self) {
        self.signal(Signal::SIGTERM);
        let status = self.await_exit();
        assert!(status.success(), "{status}: {}", self.log());
    }

    pub fn kill(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }

    /// Starts it again, with the same arguments. It must have ended.
    pub fn respawn(&mut self) -> &mut Self {
        self.await_exit();
        self.child = self.command.spawn().unwrap();
        self
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            eprintln!("--- the end of {}\n{}", self.log.display(), lines[lines.len().saturating_sub(40)..].join("\n"));
        }
    }
}
