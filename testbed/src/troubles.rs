//! States of a server that an operator meets in an incident.

use std::fs;

use crate::{Connection, Server, eventually};

impl Server {
    /// Kills it. At its next start it has another address, and its old files.
    pub fn move_to(&mut self, host: &str) {
        self.kill();
        host.clone_into(&mut self.setup.host);
        self.configure(&format!("bind {host}"));
        if self.setup.flavour.version >= (7, 0) {
            self.configure(&format!("bind-source-addr {host}"));
        }
    }

    /// Kills it, and deletes these of its files.
    pub fn wipe(&mut self, files: &[&str]) {
        self.kill();
        files.iter().for_each(|file| _ = fs::remove_file(self.directory().join(file)));
    }

    /// Cuts a replica's link, and keeps it down until its `masterauth` is put right.
    pub fn break_link(&self) {
        self.run("config set masterauth wrong ; client kill type master");
        eventually("its link is down", || self.field("info replication", "master_link_status") == "down");
    }

    /// Restarts it from its saved file, at 50 ms a key, until [`Self::finish_loading`].
    pub fn start_loading(&mut self) {
        self.kill();
        self.configure("key-load-delay 50000\nloading-process-events-interval-bytes 1024");
        self.spawn();
        eventually("it is loading", || self.field("info persistence", "loading") == "1");
    }

    pub fn finish_loading(&self) {
        self.configure("key-load-delay 0");
        self.run("config set key-load-delay 0");
        self.await_start();
    }

    /// Keeps it in a script that writes nothing, for as long as nobody kills that.
    pub fn start_script(&self) -> Connection {
        self.run("config set lua-time-limit 100");
        let mut connection = self.connect();
        connection.send(&redis::cmd("EVAL").arg("while true do end").arg(0).get_packed_command()).unwrap();
        eventually("it is busy", || self.try_run("ping").is_err_and(|error| error.code() == Some("BUSY")));
        connection
    }

    /// Until a ping that it has sent is still unanswered a moment later.
    pub fn await_lost_ping(&self) {
        let pings =
            || Vec::from_iter(self.nodes().into_iter().map(|fields| (fields[0].clone(), fields[4].clone())));
        eventually("a ping is lost", || {
            let before = pings();
            std::thread::sleep(std::time::Duration::from_millis(200));
            pings().iter().any(|ping| ping.1 != "0" && before.contains(ping))
        });
    }

    /// Makes its saves fail, or work again. From 7.0 this needs `enable-protected-configs yes`.
    pub fn break_disk(&self, is_broken: bool) {
        fs::create_dir_all(self.directory().join("taken/by")).unwrap();
        self.run(&format!("config set dbfilename {}", if is_broken { "taken" } else { "dump.rdb" }));
        if is_broken {
            self.run("config set save '3600 1'");
            eventually("a save starts", || self.try_run("bgsave").is_ok());
            eventually("it fails", || self.field("info persistence", "rdb_last_bgsave_status") == "err");
        }
    }
}
