//! The real binary, in a directory and on a loopback address of its own.

use std::fs::{self, File};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Child, Command, Output};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use rustix::process::{Pid, Resource, Rlimit, Signal};
use serde_json::Value;

use super::pdu::BIND_TRANSCEIVER;
use super::{Peer, Smsc, wait_for, wait_until};

const EMGD: &str = env!("CARGO_BIN_EXE_emgd");

/// All of 127.0.0.0/8 is loopback, so tests that run at once need not agree on ports.
pub fn new_host() -> String {
    static COUNT: AtomicU32 = AtomicU32::new(0);
    let number = (std::process::id() % 0x3F00) << 10 | (COUNT.fetch_add(1, Relaxed) + 2);
    std::net::Ipv4Addr::from(0x7F01_0000 + number).to_string()
}

/// A process that ends with its test.
pub struct Process(pub Child);

impl Process {
    pub fn signal(&self, signal: Signal) {
        rustix::process::kill_process(Pid::from_child(&self.0), signal).unwrap();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub struct Gateway {
    process: Option<Process>,
    pub host: String,
    /// Where the connector `out` dials. A test that wants it dead takes this away.
    pub smsc: Option<Smsc>,
    pub dir: tempfile::TempDir,
    /// Variables for the daemon and its commands.
    env: Vec<(&'static str, String)>,
}

impl Gateway {
    /// With the users alice and bob, whose password is `secret`.
    pub fn new(config: &str) -> Gateway {
        let host = new_host();
        let smsc = Some(Smsc::listen(&format!("{host}:12776")));
        let dir = tempfile::tempdir().unwrap();
        let gateway = Gateway { process: None, host, smsc, dir, env: Vec::new() };
        gateway.write("server.cfg", config);
        gateway.sql(
            "CREATE TABLE emguser (userid INTEGER PRIMARY KEY, username, password, md5password,
                 throttle, enabled, route, maxsessions, maxqueuesize);
             INSERT INTO emguser (username, password) VALUES ('alice', 'secret'), ('bob', 'secret')",
        );
        gateway
    }

    /// Has emgd's wall clock show this Unix time now, and run on from there.
    pub fn set_clock(&mut self, time: u64) {
        let library = fs::read_dir("/usr/lib").unwrap().flatten();
        let mut library = library.map(|dir| dir.path().join("faketime/libfaketimeMT.so.1"));
        let library = library.find(|path| path.exists());
        let library = library.expect("this test needs libfaketime; scripts/test installs it");
        let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
        self.env = vec![
            ("LD_PRELOAD", library.display().to_string()),
            ("FAKETIME", format!("{:+}", time as i64 - now as i64)),
            ("FAKETIME_DONT_FAKE_MONOTONIC", "1".into()),
        ];
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn address(&self, port: u16) -> String {
        format!("{}:{port}", self.host)
    }

    pub fn write(&self, name: &str, text: &str) {
        fs::write(self.path(name), text.replace("HOST", &self.host)).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    pub fn database(&self) -> rusqlite::Connection {
        rusqlite::Connection::open(self.path("emg.db")).unwrap()
    }

    pub fn sql(&self, statements: &str) {
        self.database().execute_batch(statements).unwrap();
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(EMGD);
        command.args(arguments.replace("HOST", &self.host).split_whitespace());
        command.env("EMGDIR", self.dir.path()).env_remove("EMGLOGDIR").current_dir(self.dir.path());
        command.envs(self.env.clone());
        command
    }

    /// Runs a command that must succeed, and returns what it printed.
    #[track_caller]
    pub fn run(&self, arguments: &str) -> String {
        let Output { status, stdout, stderr } = self.command(arguments).output().unwrap();
        assert!(status.success(), "emgd {arguments}: {}", String::from_utf8_lossy(&stderr));
        String::from_utf8(stdout).unwrap()
    }

    /// Runs a command that must fail, and returns its complaint.
    #[track_caller]
    pub fn fail(&self, arguments: &str) -> String {
        let output = self.command(arguments).output().unwrap();
        assert_eq!(output.status.code(), Some(1), "emgd {arguments}: {output:?}");
        String::from_utf8(output.stderr).unwrap()
    }

    /// All that a command prints, whether it succeeds or not.
    pub fn said(&self, arguments: &str) -> String {
        let output = self.command(arguments).output().unwrap();
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    }

    #[track_caller]
    pub fn json(&self, arguments: &str) -> Value {
        serde_json::from_str(&self.run(&format!("{arguments} --json"))).unwrap()
    }

    #[track_caller]
    pub fn start(&mut self) {
        assert!(self.try_start(), "{}", self.read("stderr"));
    }

    /// Returns false if emgd ends instead.
    pub fn try_start(&mut self) -> bool {
        let errors = File::options().append(true).create(true).open(self.path("stderr")).unwrap();
        let mut process = Process(self.command("").stderr(errors).spawn().unwrap());
        let has_started = wait_for("the start", || match process.0.try_wait().unwrap() {
            Some(_) => Some(false),
            None => UnixStream::connect(self.path("emgd.sock")).ok().map(|_| true),
        });
        self.process = has_started.then_some(process);
        has_started
    }

    /// With kill -9.
    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn crash_and_restart(&mut self) {
        self.kill();
        self.start();
    }

    #[track_caller]
    pub fn wait_for_exit(&mut self) {
        let mut process = self.process.take().unwrap();
        assert!(wait_for("the exit", || process.0.try_wait().unwrap()).success());
    }

    pub fn stop(&mut self) {
        self.run("stop");
        self.wait_for_exit();
    }

    #[track_caller]
    pub fn reload(&self, setup: &super::Setup) -> String {
        self.write("server.cfg", &setup.text());
        self.run("-reload")
    }

    pub fn process(&self) -> &Process {
        self.process.as_ref().unwrap()
    }

    /// Sets a soft limit of the running process; None lifts it.
    pub fn limit(&self, resource: Resource, most: Option<u64>) {
        let maximum = rustix::process::getrlimit(resource).maximum;
        let limit = Rlimit { current: most.or(maximum), maximum };
        rustix::process::prlimit(Some(Pid::from_child(&self.process().0)), resource, limit)
            .unwrap();
    }

    pub fn connect(&self) -> Peer {
        Peer::connect(&self.address(12775))
    }

    #[track_caller]
    pub fn bind_as(&self, command: u32, user: &str) -> Peer {
        let mut peer = self.connect();
        assert_eq!(peer.bind(command, user, "secret"), 0);
        peer
    }

    #[track_caller]
    pub fn bind(&self, user: &str) -> Peer {
        self.bind_as(BIND_TRANSCEIVER, user)
    }

    /// The status that a new transceiver bind gets.
    pub fn try_bind(&self, user: &str, password: &str) -> u32 {
        self.connect().bind(BIND_TRANSCEIVER, user, password)
    }

    /// Answers the next bind of `out`, and returns once the gateway uses it.
    #[track_caller]
    pub fn smsc_bind(&self) -> Peer {
        let mut peer = self.smsc.as_ref().unwrap().bound();
        peer.settle();
        peer
    }

    /// Waits for a line of a log that holds `words`, and returns it.
    #[track_caller]
    pub fn logged(&self, log: &str, words: &str) -> String {
        let find = |text: String| text.lines().find(|line| line.contains(words)).map(String::from);
        wait_for(words, || find(self.read(&format!("log/{log}"))))
    }

    /// Waits until `status --json` has this value at this JSON pointer.
    #[track_caller]
    pub fn wait_for_status(&self, pointer: &str, value: impl Into<Value>) {
        let value = value.into();
        wait_until(pointer, || self.json("status").pointer(pointer) == Some(&value));
    }

    #[track_caller]
    pub fn wait_until_empty(&self) {
        self.wait_for_status("/queues", Vec::<Value>::new());
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.read("stderr"));
        }
    }
}
