//! Takes an address with several hosts, and gives the settings for each host. The driver tries hosts in turn, but waits
//! for ever on one that accepts a connection and then says nothing. So each host is tried on its own.

use tokio_postgres::Config;
use tokio_postgres::config::{Host, LoadBalanceHosts};

const DEFAULT_PORT: u16 = 5432;

/// Returns the settings once for each host, in the order in which to try them.
pub(crate) fn config_per_host(all: &Config) -> Vec<Config> {
    let count = all.get_hosts().len().max(all.get_hostaddrs().len());
    if count <= 1 {
        return vec![all.clone()];
    }
    let mut configs = Vec::from_iter((0..count).map(|index| single_host_config(all, index)));
    if all.get_load_balance_hosts() == LoadBalanceHosts::Random {
        configs.sort_by_cached_key(|_| uuid::Uuid::new_v4());
    }
    configs
}

/// Returns the hosts as a URL has them, like `db-1:5432,db-2:5432`.
pub(crate) fn host_list(config: &Config) -> String {
    let show = |(index, host): (usize, &Host)| match host {
        Host::Tcp(name) if name.contains(':') => format!("[{name}]:{}", port(config, index)),
        Host::Tcp(name) => format!("{name}:{}", port(config, index)),
        Host::Unix(folder) => format!("{}:{}", folder.to_string_lossy().replace('/', "%2F"), port(config, index)),
    };
    Vec::from_iter(config.get_hosts().iter().enumerate().map(show)).join(",")
}

fn port(config: &Config, index: usize) -> u16 {
    config.get_ports().get(index).or(config.get_ports().first()).copied().unwrap_or(DEFAULT_PORT)
}

/// Returns the settings with only the host at `index`. The driver cannot remove a host, so all the other settings are
/// copied.
fn single_host_config(all: &Config, index: usize) -> Config {
    let mut config = Config::new();
    match all.get_hosts().get(index) {
        Some(Host::Tcp(name)) => config.host(name),
        Some(Host::Unix(folder)) => config.host_path(folder),
        None => &mut config,
    };
    if let Some(address) = all.get_hostaddrs().get(index) {
        config.hostaddr(*address);
    }
    if let Some(user) = all.get_user() {
        config.user(user);
    }
    if let Some(password) = all.get_password() {
        config.password(password);
    }
    if let Some(name) = all.get_dbname() {
        config.dbname(name);
    }
    if let Some(options) = all.get_options() {
        config.options(options);
    }
    if let Some(interval) = all.get_keepalives_interval() {
        config.keepalives_interval(interval);
    }
    if let Some(retries) = all.get_keepalives_retries() {
        config.keepalives_retries(retries);
    }
    config
        .port(port(all, index))
        .keepalives(all.get_keepalives())
        .ssl_mode(all.get_ssl_mode())
        .ssl_negotiation(all.get_ssl_negotiation())
        .channel_binding(all.get_channel_binding())
        .target_session_attrs(all.get_target_session_attrs());
    config
}
