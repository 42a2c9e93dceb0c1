//! Takes a command and runs it as a server process, under `guard.sh`, which stops the server when this process ends.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use crate::LocalServerError;
use crate::error::{io_error, last_lines};

const START_TIMEOUT: Duration = Duration::from_secs(120);
const LOG_LOCK_TIMEOUT: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// A server that can be stopped, killed and started again. Dropping it stops it.
pub struct Server {
    name: &'static str,
    command: Command,
    log: PathBuf,
    is_ready: Box<dyn Fn() -> bool + Send>,
    /// A file that is removed before each start.
    stale_file: Option<PathBuf>,
    /// The `guard.sh` process, whose child is the server.
    guard: Option<Child>,
}

/// A command to which the server's program and arguments are added. `signal` is what stops it cleanly.
pub(crate) fn guarded(signal: &str) -> Command {
    let mut command = Command::new("/bin/sh");
    // In a group of its own, so that Ctrl-C reaches Tidemark alone and the server is still there for its last commits.
    command.args(["-c", include_str!("guard.sh"), "tidemark-guard", signal]).process_group(0).current_dir("/");
    command
}

/// Runs a set-up step to its end.
pub(crate) fn run(what: &'static str, command: &mut Command) -> Result<(), LocalServerError> {
    let output = command.stdin(Stdio::null()).output().map_err(io_error(command.get_program()))?;
    if output.status.success() {
        return Ok(());
    }
    Err(LocalServerError::Command { what, output: last_lines(&[output.stdout, output.stderr].concat()) })
}

/// Waits for the lock on a server's log, and returns the locked file. A server inherits that lock, so it is free only
/// when every process of the previous server has exited.
pub(crate) fn lock_log(log: &Path) -> Result<File, LocalServerError> {
    let file = File::options().create(true).append(true).open(log).map_err(io_error(log))?;
    let started = Instant::now();
    while file.try_lock().is_err() {
        if started.elapsed() > LOG_LOCK_TIMEOUT {
            return Err(LocalServerError::InUse(log.to_owned()));
        }
        std::thread::sleep(POLL_INTERVAL);
    }
    Ok(file)
}

impl Server {
    pub(crate) fn new(
        name: &'static str,
        command: Command,
        log: PathBuf,
        stale_file: Option<PathBuf>,
        is_ready: impl Fn() -> bool + Send + 'static,
    ) -> Self {
        Self { name, command, log, is_ready: Box::new(is_ready), stale_file, guard: None }
    }

    /// Starts the server and waits until it takes connections.
    pub fn start(&mut self) -> Result<(), LocalServerError> {
        self.spawn()?;
        self.await_ready()
    }

    pub(crate) fn spawn(&mut self) -> Result<(), LocalServerError> {
        let log = lock_log(&self.log)?;
        log.set_len(0).map_err(io_error(&self.log))?;
        if let Some(stale_file) = &self.stale_file {
            let _ = fs::remove_file(stale_file);
        }
        self.command.stdin(Stdio::piped()).stdout(log.try_clone().map_err(io_error(&self.log))?).stderr(log);
        let spawned = self.command.spawn();
        // The command would keep our handles on the log, and with them the lock.
        self.command.stdout(Stdio::null()).stderr(Stdio::null());
        self.guard = Some(spawned.map_err(io_error(self.command.get_program()))?);
        Ok(())
    }

    pub(crate) fn await_ready(&mut self) -> Result<(), LocalServerError> {
        let started = Instant::now();
        while !(self.is_ready)() {
            self.check()?;
            if started.elapsed() > START_TIMEOUT {
                return Err(self.failure("did not start in time"));
            }
            std::thread::sleep(POLL_INTERVAL);
        }
        Ok(())
    }

    /// Fails if the server has ended without being told to.
    pub fn check(&mut self) -> Result<(), LocalServerError> {
        match self.guard.as_mut().map(Child::try_wait) {
            Some(Ok(Some(_))) => Err(self.failure("has stopped")),
            _ => Ok(()),
        }
    }

    /// Asks the server to stop, without waiting.
    pub(crate) fn request_stop(&mut self) {
        if let Some(guard) = &mut self.guard {
            // The guard stops the server when its standard input closes.
            drop(guard.stdin.take());
        }
    }

    /// Stops the server cleanly, and waits until it has exited.
    pub fn stop(&mut self) {
        self.request_stop();
        if let Some(mut guard) = self.guard.take() {
            let _ = guard.wait();
        }
    }

    /// Ends the server as a crash would.
    pub fn kill(&mut self) {
        if let Some(guard) = &self.guard {
            let _ = killpg(Pid::from_raw(guard.id().cast_signed()), Signal::SIGKILL);
        }
        self.stop();
    }

    fn failure(&self, what: &'static str) -> LocalServerError {
        let tail = last_lines(&fs::read(&self.log).unwrap_or_default());
        LocalServerError::Server { name: self.name, what, log: self.log.clone(), tail }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop();
    }
}
