//! Takes a folder, and runs a Postgres cluster in it with the machine's PostgreSQL binaries.

use std::fs::{self, File, Permissions};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::unistd::{User, geteuid};

use crate::error::io_error;
use crate::folder::ServerFolder;
use crate::server::{guarded, lock_log, run};
use crate::{LocalServerError, Server};

/// The first version that supports the unique keys with nullable columns that Tidemark needs.
const MIN_VERSION: u32 = 15;
const USER: &str = "tidemark";
const SETTINGS: [&str; 5] =
    ["listen_addresses=127.0.0.1", "unix_socket_directories=", "fsync=on", "timezone=UTC", "max_connections=200"];

pub struct LocalPostgres {
    pub server: Server,
    url: String,
    _account: Account,
    _folder: ServerFolder,
}

/// Who runs the server, and the path by which they reach its folder.
struct Account {
    /// Postgres refuses to run as root, so under root this has another user and an open handle on the folder.
    unprivileged: Option<(User, File)>,
    home: PathBuf,
}

impl Account {
    fn new(home: &Path) -> Result<Self, LocalServerError> {
        fs::create_dir_all(home).map_err(io_error(home))?;
        if !geteuid().is_root() {
            return Ok(Self { unprivileged: None, home: home.to_owned() });
        }
        let user = ["postgres", "nobody"].into_iter().find_map(|name| User::from_name(name).ok().flatten());
        let user = user.ok_or_else(|| {
            io_error(home)(std::io::Error::other("there is no user `postgres` or `nobody` to run Postgres"))
        })?;
        chown(home, Some(user.uid.as_raw()), Some(user.gid.as_raw())).map_err(io_error(home))?;
        fs::set_permissions(home, Permissions::from_mode(0o700)).map_err(io_error(home))?;
        // That user may not be allowed to enter the parent folders, such as `/root`. So the server inherits an open
        // handle on the folder, and reaches it as `/proc/self/fd/N`.
        let opened = File::open(home).map_err(io_error(home))?;
        // `guard.sh` uses file descriptor 3 itself.
        let handle = if opened.as_raw_fd() == 3 { opened.try_clone().map_err(io_error(home))? } else { opened };
        fcntl(&handle, FcntlArg::F_SETFD(FdFlag::empty())).map_err(|errno| io_error(home)(errno.into()))?;
        let through_handle = PathBuf::from(format!("/proc/self/fd/{}", handle.as_raw_fd()));
        let home = if through_handle.is_dir() { through_handle } else { home.to_owned() };
        Ok(Self { unprivileged: Some((user, handle)), home })
    }

    /// Makes a command run as this account.
    fn apply_to(&self, mut command: Command) -> Command {
        if let Some((user, _)) = &self.unprivileged {
            command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
        }
        command.current_dir("/").env("LC_ALL", "C");
        command
    }
}

impl LocalPostgres {
    /// Starts the cluster in `folder`, creating it the first time. It trusts every connection from this machine.
    pub fn start(folder: &Path) -> Result<Self, LocalServerError> {
        let folder = ServerFolder::claim(folder)?;
        let home = folder.path.join("cluster");
        let log = folder.path.join("postgres.log");
        let data = home.join("data");
        let cluster_version =
            fs::read_to_string(data.join("PG_VERSION")).ok().and_then(|version| version.trim().parse().ok());
        let binaries = binaries(cluster_version)?;
        // Waits until the server of an earlier run has exited, so that its port is free again.
        drop(lock_log(&log)?);
        let account = Account::new(&home)?;
        if cluster_version.is_none() {
            // Created under another name and renamed, so that a cluster is either whole or absent.
            let _ = fs::remove_dir_all(home.join("new"));
            let mut initdb = account.apply_to(Command::new(binaries.join("initdb")));
            initdb.args(["--username", USER, "--auth=trust", "--encoding=UTF8", "--locale=C", "--pgdata"]);
            run("initdb", initdb.arg(account.home.join("new")))?;
            fs::rename(home.join("new"), &data).map_err(io_error(&data))?;
        }

        let port = folder.allocate_ports(1)?[0];
        let mut command = account.apply_to(guarded("INT"));
        command.arg(binaries.join("postgres")).arg("-D").arg(account.home.join("data")).args(["-p", &port.to_string()]);
        command.args(SETTINGS.into_iter().flat_map(|setting| ["-c", setting]));
        // After a crash this file names a process id that may by now be another process's, and Postgres would then
        // refuse to start. So it is removed before each start. Postgres also writes `ready` into it.
        let pid_file = data.join("postmaster.pid");
        let stale_file = Some(pid_file.clone());
        let is_ready =
            move || fs::read_to_string(&pid_file).is_ok_and(|text| text.lines().any(|line| line.trim() == "ready"));
        let mut server = Server::new("Postgres", command, log, stale_file, is_ready);
        server.start()?;
        Ok(Self {
            server,
            url: format!("postgresql://{USER}@127.0.0.1:{port}/postgres"),
            _account: account,
            _folder: folder,
        })
    }

    pub fn url(&self) -> &str {
        &self.url
    }
}

/// The folder of the server's programs: of the version that made the cluster if it is installed, or else the newest.
fn binaries(cluster_version: Option<u32>) -> Result<PathBuf, LocalServerError> {
    // Debian, Red Hat and Homebrew all keep them off the PATH.
    let installs = ["/usr/lib/postgresql", "/usr", "/opt/homebrew/opt", "/usr/local/opt"].into_iter();
    let installs = installs.flat_map(|parent| fs::read_dir(parent).into_iter().flatten().flatten());
    let on_path: Vec<_> = std::env::var_os("PATH").iter().flat_map(std::env::split_paths).collect();
    let folders = installs.map(|install| install.path().join("bin")).chain(on_path);
    let versions = folders
        .filter(|folder| folder.join("initdb").is_file())
        .filter_map(|folder| Some((major_version(&folder)?, folder)));
    let best = versions
        .filter(|(version, _)| *version >= MIN_VERSION)
        .max_by_key(|(version, _)| (Some(*version) == cluster_version, *version));
    best.map(|(_, folder)| folder).ok_or(LocalServerError::Missing {
        what: "The local Postgres needs the server programs of PostgreSQL 15 or later, which were not found",
        apt: "postgresql",
        brew: "postgresql@17",
        flag: "--postgres",
    })
}

/// Reads the major version from a line like `postgres (PostgreSQL) 15.18 (Debian 15.18-0+deb12u1)`.
fn major_version(folder: &Path) -> Option<u32> {
    let output = Command::new(folder.join("postgres")).arg("--version").output().ok()?;
    let text = String::from_utf8(output.stdout).ok()?;
    let (_, version) = text.split_once(") ")?;
    version.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok()
}
