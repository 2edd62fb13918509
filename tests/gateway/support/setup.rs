//! Writes a server.cfg in few words. Options have white space between them, and `HOST` stands for
//! the test's own loopback address.

use super::{Gateway, Peer, Smsc};

/// The connectors `in` and `out`, and whatever a test adds.
#[derive(Clone)]
pub struct Setup {
    general: String,
    incoming: String,
    outgoing: String,
    sections: String,
}

pub fn setup() -> Setup {
    Setup {
        general: "DBPROFILE=users".into(),
        incoming: "TYPE=INCOMING ADDRESS=HOST:12775 ROUTE=out".into(),
        outgoing: "TYPE=OUTGOING ADDRESS=HOST:12776 USERNAME=account PASSWORD=pw".into(),
        sections: section("DB users", "TYPE=SQLITE DBNAME=emg.db"),
    }
}

fn section(title: &str, options: &str) -> String {
    format!("{title} <\n{}\n>\n", options.replace(' ', "\n"))
}

impl Setup {
    pub fn general(self, options: &str) -> Setup {
        Setup { general: format!("{} {options}", self.general), ..self }
    }

    pub fn incoming(self, options: &str) -> Setup {
        Setup { incoming: format!("{} {options}", self.incoming), ..self }
    }

    pub fn outgoing(self, options: &str) -> Setup {
        Setup { outgoing: format!("{} {options}", self.outgoing), ..self }
    }

    pub fn section(self, title: &str, options: &str) -> Setup {
        Setup { sections: self.sections + &section(title, options), ..self }
    }

    pub fn policy(self, name: &str, options: &str) -> Setup {
        self.section(&format!("THROTTLE {name}"), options)
    }

    pub fn throttle_in(self, name: &str, options: &str) -> Setup {
        self.policy(name, options).general(&format!("THROTTLE_IN={name}"))
    }

    pub fn throttle_out(self, name: &str, options: &str) -> Setup {
        self.policy(name, options).outgoing(&format!("THROTTLE_OUT={name}"))
    }

    /// Adds the connector `backup` at port 12777, and routes `in` like this.
    pub fn backup(self, route: &str) -> Setup {
        let incoming = self.incoming.replace("ROUTE=out", route);
        Setup { incoming, ..self }.section("CONNECTOR backup", "TYPE=OUTGOING ADDRESS=HOST:12777")
    }

    pub fn text(&self) -> String {
        let connectors =
            section("CONNECTOR in", &self.incoming) + &section("CONNECTOR out", &self.outgoing);
        format!("{}\n{}{connectors}", self.general.replace(' ', "\n"), self.sections)
    }

    /// A gateway that is yet to be started.
    pub fn prepare(&self) -> Gateway {
        Gateway::new(&self.text())
    }

    pub fn start(&self) -> Gateway {
        let mut gateway = self.prepare();
        gateway.start();
        gateway
    }

    /// A running gateway, alice's bind, and the bind at the SMSC.
    pub fn link(&self) -> (Gateway, Peer, Peer) {
        let gateway = self.start();
        let (smsc, alice) = (gateway.smsc_bind(), gateway.bind("alice"));
        (gateway, alice, smsc)
    }
}

/// A gateway, alice's bind, and the binds of `out` and `backup`.
pub fn with_backup(setup: &Setup, files: &[(&str, &str)]) -> (Gateway, Peer, Peer, Peer) {
    let mut gateway = setup.prepare();
    files.iter().for_each(|(name, text)| gateway.write(name, text));
    let second = Smsc::listen(&gateway.address(12777));
    gateway.start();
    let (alice, out, mut backup) = (gateway.bind("alice"), gateway.smsc_bind(), second.bound());
    backup.settle();
    (gateway, alice, out, backup)
}
