//! A redis-server of the test's own.

use std::process::{Command, Stdio};

use super::{Process, new_host, wait_until};

pub struct Redis {
    pub host: String,
    pub process: Option<Process>,
    dir: tempfile::TempDir,
    config: String,
    flags: &'static [&'static str],
}

impl Redis {
    pub const PORT: u16 = 16379;

    /// `config` is in the form of redis.conf.
    pub fn start(config: &str, flags: &'static [&'static str]) -> Redis {
        let (host, dir) = (new_host(), tempfile::tempdir().unwrap());
        let config =
            format!("bind {host}\nport {}\n{}", Redis::PORT, config.replace("HOST", &host));
        let mut redis = Redis { host, process: None, dir, config, flags };
        redis.restart_empty();
        redis
    }

    pub fn restart_empty(&mut self) {
        self.process = None;
        std::fs::write(self.dir.path().join("redis.conf"), &self.config).unwrap();
        let mut server = Command::new("redis-server");
        server.arg("redis.conf").args(self.flags).current_dir(&self.dir).stdout(Stdio::null());
        let child = server.spawn().expect("redis-server is not on the PATH; run scripts/test");
        self.process = Some(Process(child));
        wait_until("Redis", || std::net::TcpStream::connect((&*self.host, Redis::PORT)).is_ok());
    }

    pub fn url(&self) -> String {
        format!("redis://{}:{}", self.host, Redis::PORT)
    }

    pub fn connect(&self) -> redis::Connection {
        redis::Client::open(self.url()).unwrap().get_connection().unwrap()
    }

    pub fn query<T: redis::FromRedisValue>(&self, words: &str) -> T {
        let words: Vec<_> = words.split(' ').collect();
        redis::cmd(words[0]).arg(&words[1..]).query(&mut self.connect()).unwrap()
    }
}
