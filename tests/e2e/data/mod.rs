//! What `import`, `restore` and `verify` share: sparing the source, loading any value, and reading files as they come.

mod files;
mod source;
mod unwell;
mod values;

use testbed::{Cluster, Outcome, Program, Role, Server, Setup, Signal, contents};

use crate::support::trib;

/// The ways in which keys reach a cluster. Those that leave the source as it is come first.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Way {
    File,
    Copy,
    CopyByMigrate,
    Follow,
    MoveByRelay,
    Move,
}

const LIVE_COPIES: [Way; 3] = [Way::Copy, Way::CopyByMigrate, Way::Follow];
const COPIES: [Way; 4] = [Way::File, Way::Copy, Way::CopyByMigrate, Way::Follow];

impl Way {
    fn program(self, cluster: &Cluster, source: &Server, options: &str) -> Program {
        let own = match self {
            Self::File => {
                source.run("save");
                let file = source.directory().join("dump.rdb");
                return trib(&format!("import {} --from-file {file:?} {options}", cluster.entry()));
            }
            Self::Copy => "--copy",
            Self::CopyByMigrate => "--copy --pipeline 1000",
            Self::Follow => "--follow",
            Self::MoveByRelay => "--relay",
            Self::Move => "",
        };
        trib(&format!("import {} --from {} {own} {options}", cluster.entry(), source.address()))
    }

    /// Empties the cluster first. A follow is ended once it is in sync.
    fn run(self, cluster: &Cluster, source: &Server, options: &str) -> Outcome {
        println!("{self:?} {options}");
        cluster.masters().for_each(|master| master.run("flushall"));
        let mut running = self.program(cluster, source, options).spawn();
        if self == Self::Follow {
            running.await_output("In sync");
            running.signal(Signal::INT);
        }
        running.finish()
    }
}

fn one_master(setup: &Setup) -> Cluster {
    Cluster::start(setup, &[Role::Master("0-16383")])
}

fn verify(cluster: &Cluster, source: &Server, options: &str) -> Outcome {
    trib(&format!("verify {} --from {} {options}", cluster.entry(), source.address())).run()
}

fn names(cluster: &Cluster) -> Vec<String> {
    let mut names = Vec::from_iter(cluster.masters().flat_map(|master| master.get::<Vec<String>>("keys *")));
    names.sort();
    names
}

/// Names the keys that differ, not their values, which may be megabytes.
#[track_caller]
fn assert_same(cluster: &Cluster, source: &Server) {
    let (ours, theirs) = (contents([source]), contents(cluster.masters()));
    let different =
        Vec::from_iter(ours.keys().chain(theirs.keys()).filter(|&key| ours.get(key) != theirs.get(key)));
    assert_eq!(different, [""; 0]);
}
