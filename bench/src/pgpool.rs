//! Pgpool-II with its query cache on, in front of one server, on Unix sockets only.

use std::fs::{self, File};
use std::process::{Child, Command};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use pg_test::{Server, output, tool, wait_until};

use crate::pgbench::Protocol;

pub struct Pgpool<'a> {
    server: &'a Server,
    process: Child,
    pub version: String,
}

impl<'a> Pgpool<'a> {
    /// It only names a socket file in the server's private directory.
    pub const PORT: u16 = 9999;

    /// Runs the program that `PGPOOL` names, or else `pgpool`.
    pub fn start(server: &'a Server) -> Self {
        let program = std::env::var("PGPOOL").unwrap_or("pgpool".into());
        let banner = Command::new(&program).arg("--version").output();
        let banner = banner.unwrap_or_else(|e| panic!("cannot run {program}: {e}; set PGPOOL"));
        let banner = String::from_utf8_lossy(&[banner.stdout, banner.stderr].concat()).into_owned();
        let version = banner
            .split_whitespace()
            .nth(2)
            .expect("Pgpool-II's version")
            .to_owned();

        let (config, passwords) = (
            server.dir().join("pgpool.conf"),
            server.dir().join("pcp.conf"),
        );
        fs::write(&config, configuration(server)).expect("write pgpool.conf");
        fs::write(&passwords, "").expect("write pcp.conf");
        let log_path = server.dir().join("pgpool.log");
        let log = File::create(&log_path).expect("create Pgpool-II's log");
        let process = server
            .unprivileged(&program)
            .args(["-n", "-D", "-f"])
            .arg(config)
            .arg("-F")
            .arg(passwords)
            .stdout(log.try_clone().expect("share the log"))
            .stderr(log)
            .spawn()
            .unwrap_or_else(|e| panic!("cannot run {program} as the server's owner: {e}"));
        let mut pgpool = Pgpool {
            server,
            process,
            version,
        };
        wait_until("Pgpool-II answers", || {
            let exited = pgpool.process.try_wait().expect("poll Pgpool-II").is_some();
            assert!(
                !exited,
                "Pgpool-II ended:\n{}",
                fs::read_to_string(&log_path).unwrap_or_default()
            );
            pgpool
                .psql("SELECT 1")
                .output()
                .is_ok_and(|result| result.status.success())
        });
        pgpool
    }

    fn psql(&self, sql: &str) -> Command {
        let mut command = self.server.client(tool("psql"));
        command.args(["-XAt", "-p", &Self::PORT.to_string(), "-c", sql]);
        command
    }

    /// The queries answered from the cache so far, if all came by this protocol.
    pub fn hits(&self, protocol: Protocol) -> u64 {
        let row = output(&mut self.psql("SHOW pool_cache"));
        let first = row.split('|').next().and_then(|hits| hits.parse().ok());
        let counted: u64 = first.unwrap_or_else(|| panic!("SHOW pool_cache gave {row:?}"));
        match protocol {
            Protocol::Simple => counted,
            // It counts these twice.
            Protocol::Prepared | Protocol::Extended => counted / 2,
        }
    }
}

/// In `streaming_replication` mode a prepared statement is cached only for its first parameters.
/// Versions differ in the names of the directories, and ignore the names that they do not know.
fn configuration(server: &Server) -> String {
    let dir = server.dir().display();
    format!(
        "backend_clustering_mode = 'raw'
         memory_cache_enabled = on
         listen_addresses = ''
         pcp_listen_addresses = ''
         port = {port}
         backend_hostname0 = '{dir}'
         backend_port0 = {backend_port}
         backend_weight0 = 1
         pool_passwd = ''
         socket_dir = '{dir}'
         unix_socket_directories = '{dir}'
         pcp_socket_dir = '{dir}'
         wd_ipc_socket_dir = '{dir}'
         logdir = '{dir}'
         work_dir = '{dir}'
         pid_file_name = '{dir}/pgpool.pid'
         memqcache_oiddir = '{dir}/oiddir'
",
        port = Pgpool::PORT,
        backend_port = server.port(),
    )
}

impl Drop for Pgpool<'_> {
    fn drop(&mut self) {
        if let Ok(None) = self.process.try_wait() {
            let _ = kill(
                Pid::from_raw(self.process.id().cast_signed()),
                Signal::SIGINT,
            );
            let _ = self.process.wait();
        }
    }
}
