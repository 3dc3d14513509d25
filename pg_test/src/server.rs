//! A server that lives as long as its value.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::atomic::{AtomicU16, Ordering};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::install::{TEMPLATE, as_owner, give_to_owner, scratch, without_pg_environment};
use crate::{Session, Wire, output, tool, wait_until};

const BASE_SETTINGS: &[(&str, &str)] = &[
    ("listen_addresses", ""),
    ("fsync", "off"),
    ("autovacuum", "off"),
    ("shared_buffers", "16MB"),
    ("max_prepared_transactions", "16"),
    ("jit", "off"),
    ("timezone", "UTC"),
    // Turns a hang into a failure.
    ("statement_timeout", "120s"),
];

/// Chooses a server's settings. Later ones override earlier ones and the defaults.
#[derive(Clone)]
pub struct Builder {
    settings: Vec<(String, String)>,
    library: bool,
    tcp: bool,
}

impl Builder {
    pub fn set(mut self, name: &str, value: &str) -> Self {
        self.settings.push((name.into(), value.into()));
        self
    }

    /// Plain PostgreSQL: no preload and no `CREATE EXTENSION`.
    pub fn without_library(mut self) -> Self {
        self.library = false;
        self
    }

    /// Also listens on 127.0.0.1, for clients that cannot use a Unix socket.
    pub fn tcp(mut self) -> Self {
        self.tcp = true;
        self.set("listen_addresses", "127.0.0.1")
    }

    /// Starts the server, with the extension created in the database `postgres`.
    pub fn start(self) -> Server {
        let library = self.library;
        let server = self.launch(|data| {
            output(
                as_owner(Path::new("cp"))
                    .arg("-Rp")
                    .arg(&*TEMPLATE)
                    .arg(data),
            );
        });
        if library {
            server.session().run("CREATE EXTENSION pg_query_cache");
        }
        server
    }

    /// Starts a streaming hot standby of `primary`. It inherits the primary's settings.
    pub fn standby_of(self, primary: &Server) -> Server {
        self.launch(|data| {
            output(
                as_owner(&tool("pg_basebackup"))
                    .args([
                        "--no-sync",
                        "--checkpoint=fast",
                        "--write-recovery-conf",
                        "--no-manifest",
                    ])
                    .args(["--dbname", &primary.conninfo("postgres"), "--pgdata"])
                    .arg(data),
            );
        })
    }

    fn launch(self, make_data: impl FnOnce(&Path)) -> Server {
        static NEXT: AtomicU16 = AtomicU16::new(0);
        // First, so that every test says what is missing, not that a lock is poisoned.
        assert!(tool("postgres").exists(), "QC_BINDIR has no server");
        let dir = scratch().join(NEXT.fetch_add(1, Ordering::Relaxed).to_string());
        fs::create_dir(&dir).expect("create the server's directory");
        give_to_owner(&dir);
        let port = if self.tcp { Server::free_port() } else { 5432 };
        let mut server = Server {
            dir,
            port,
            postmaster: None,
        };
        make_data(&server.data_dir());
        let inherited = server.data_dir().join("standby.signal").exists();
        if inherited {
            server.configure("listen_addresses", "");
        } else {
            for (name, value) in BASE_SETTINGS {
                server.configure(name, value);
            }
        }
        if !self.library {
            server.configure("shared_preload_libraries", "");
        } else if !inherited {
            server.configure("shared_preload_libraries", "pg_query_cache");
            server.configure("query_cache.admission", "always");
        }
        server.configure("unix_socket_directories", &server.dir.to_string_lossy());
        server.configure("port", &port.to_string());
        for (name, value) in &self.settings {
            server.configure(name, value);
        }
        server.start_again();
        server
    }
}

/// A running server with a superuser `postgres` and trust authentication.
pub struct Server {
    dir: PathBuf,
    port: u16,
    postmaster: Option<Child>,
}

impl Server {
    pub fn builder() -> Builder {
        Builder {
            settings: Vec::new(),
            library: true,
            tcp: false,
        }
    }

    /// A server with the library preloaded, `admission = always` and the extension created.
    pub fn start() -> Server {
        Self::builder().start()
    }

    /// The same with extra settings.
    pub fn with(settings: &[(&str, &str)]) -> Server {
        settings
            .iter()
            .fold(Self::builder(), |builder, (name, value)| {
                builder.set(name, value)
            })
            .start()
    }

    /// A server without the library.
    pub fn plain() -> Server {
        Self::builder().without_library().start()
    }

    /// A streaming hot standby with this server's settings.
    pub fn standby(&self) -> Server {
        Self::builder().standby_of(self)
    }

    /// Waits until `standby` has replayed everything that this server has flushed.
    pub fn wait_for_replay(&self, standby: &Server) {
        let lsn = self.session().value("SELECT pg_current_wal_flush_lsn()");
        standby
            .session()
            .wait_for(&format!("SELECT pg_last_wal_replay_lsn() >= '{lsn}'"));
    }

    /// Turns a standby into a primary.
    pub fn promote(&self) {
        let mut session = self.session();
        assert_eq!(session.value("SELECT pg_promote()"), "t");
        // Until it exits, it holds on to what it knew of the old primary's transactions.
        let startup = "SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'startup'";
        wait_until("recovery has ended", || session.value(startup) == "0");
    }

    /// A loopback port that was free a moment ago.
    pub fn free_port() -> u16 {
        TcpListener::bind("127.0.0.1:0")
            .and_then(|l| l.local_addr())
            .expect("a free port")
            .port()
    }

    /// A superuser's session in the database `postgres`.
    pub fn session(&self) -> Session {
        self.connect("postgres", "postgres")
    }

    pub fn connect(&self, database: &str, user: &str) -> Session {
        self.try_connect(database, user)
            .unwrap_or_else(|e| panic!("connect to {database} as {user}: {e:?}"))
    }

    pub fn try_connect(&self, database: &str, user: &str) -> Result<Session, postgres::Error> {
        Session::connect(
            postgres::Config::new()
                .host_path(&self.dir)
                .port(self.port)
                .dbname(database)
                .user(user),
        )
    }

    /// A superuser's raw protocol connection to the database `postgres`.
    pub fn wire(&self) -> Wire {
        Wire::connect(self, "postgres", "postgres")
    }

    /// The socket directory. Also a place for files that the server must read or write.
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn data_dir(&self) -> PathBuf {
        self.dir.join("data")
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    /// A libpq connection string for the superuser.
    pub fn conninfo(&self, database: &str) -> String {
        format!(
            "host={} port={} user=postgres dbname={database}",
            self.dir.display(),
            self.port
        )
    }

    /// A client program, with the `PG*` variables pointing at this server.
    pub fn client(&self, program: impl AsRef<Path>) -> Command {
        let mut command = Command::new(program.as_ref());
        self.point_at_self(&mut command);
        command
    }

    /// The same, run as the user who owns the server, for programs that refuse root.
    pub fn unprivileged(&self, program: impl AsRef<Path>) -> Command {
        let mut command = as_owner(program.as_ref());
        self.point_at_self(&mut command);
        command
    }

    fn point_at_self(&self, command: &mut Command) {
        without_pg_environment(command);
        command
            .env("PGHOST", &self.dir)
            .env("PGPORT", self.port.to_string())
            .env("PGUSER", "postgres")
            .env("PGDATABASE", "postgres");
    }

    /// Everything logged so far, across restarts.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.dir.join("log")).unwrap_or_default()).into_owned()
    }

    /// Adds a line to postgresql.conf, to take effect at the next reload or restart.
    pub fn configure(&self, name: &str, value: &str) {
        let path = self.data_dir().join("postgresql.conf");
        let mut file = OpenOptions::new()
            .append(true)
            .open(path)
            .expect("open postgresql.conf");
        writeln!(file, "{name} = '{}'", value.replace('\'', "''")).expect("write postgresql.conf");
    }

    /// Reloads the configuration, and waits until the postmaster has passed the signal on.
    pub fn reload(&self) {
        let mut session = self.session();
        let before = session.value("SELECT pg_conf_load_time()");
        session.run("SELECT pg_reload_conf()");
        session.wait_for(&format!("SELECT pg_conf_load_time() > '{before}'"));
        // The postmaster accepts a connection only after it has signalled every child.
        self.session();
    }

    /// A clean shutdown.
    pub fn stop(&mut self) {
        self.end(Signal::SIGINT);
    }

    /// A clean shutdown and a start.
    pub fn restart(&mut self) {
        self.stop();
        self.start_again();
    }

    /// An immediate shutdown and a start, which runs crash recovery.
    pub fn crash(&mut self) {
        self.end(Signal::SIGQUIT);
        self.start_again();
    }

    /// Sends SIGKILL to one of this server's backends and waits for recovery to finish.
    pub fn kill_backend(&self, pid: i32) {
        let ours = format!("SELECT count(*) FROM pg_stat_activity WHERE pid = {pid}");
        assert_eq!(
            self.session().value(&ours),
            "1",
            "{pid} is no process of this server"
        );
        let starts = || {
            self.log()
                .matches("database system is ready to accept")
                .count()
        };
        let before = starts();
        kill(Pid::from_raw(pid), Signal::SIGKILL).expect("kill the backend");
        wait_until("the server has recovered", || starts() > before);
    }

    /// Starts a stopped server.
    pub fn start_again(&mut self) {
        assert!(
            self.try_start(),
            "the server did not start:\n{}",
            self.log()
        );
    }

    /// Starts a stopped server, and says whether it came up.
    pub fn try_start(&mut self) -> bool {
        assert!(self.postmaster.is_none(), "the server is running");
        let log = OpenOptions::new()
            .create(true)
            .append(true)
            .open(self.dir.join("log"))
            .expect("open the log");
        let data = self.data_dir();
        let mut postmaster = as_owner(&tool("postgres"))
            .arg("-D")
            .arg(&data)
            .stdout(log.try_clone().expect("share the log"))
            .stderr(log)
            .spawn()
            .expect("run postgres");
        let mut exited = false;
        wait_until("the server is ready", || {
            exited = postmaster.try_wait().expect("poll postgres").is_some();
            let status = fs::read_to_string(data.join("postmaster.pid")).unwrap_or_default();
            exited
                || status
                    .lines()
                    .nth(7)
                    .is_some_and(|line| line.trim() == "ready")
        });
        self.postmaster = (!exited).then_some(postmaster);
        !exited
    }

    fn end(&mut self, signal: Signal) {
        if let Some(mut postmaster) = self.postmaster.take() {
            let _ = kill(Pid::from_raw(postmaster.id().cast_signed()), signal);
            let _ = postmaster.wait();
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let log = self.log();
        self.end(Signal::SIGQUIT);
        let _ = fs::remove_dir_all(&self.dir);
        if std::thread::panicking() {
            let lines: Vec<_> = log.lines().collect();
            eprintln!("--- end of the server's log ---");
            for line in &lines[lines.len().saturating_sub(15)..] {
                eprintln!("{line:.300}");
            }
            return;
        }
        // Whatever a test was about, it fails if a backend crashed or leaked a resource.
        let signs = [
            "by signal 6",
            "by signal 11",
            "TRAP:",
            "PANIC:",
            "reference leak",
            "was not closed",
        ];
        if let Some(line) = log
            .lines()
            .find(|line| signs.iter().any(|sign| line.contains(sign)))
        {
            panic!("the server logged: {line}");
        }
    }
}
