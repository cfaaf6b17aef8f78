//! Under the name `redis-cli` or `valkey-cli`, anything but `--cluster` is the real program's job.

use std::env;
use std::ffi::OsString;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use clap::Subcommand;

use super::Program;
use super::spelling::Line;
use crate::error::{Code, Problem, Result};

/// The copies of this program that have passed the call on, so that two never pass it to each other.
const VISITED_VARIABLE: &str = "REDIS_TRIB_HANDED_OVER";

/// Runs the real program in our place. Returns only if the call is ours, or if no other program can take it.
pub fn hand_over<C: Subcommand>(program: &Program, words: &[OsString]) -> Result<()> {
    if !program.is_a_cli() || Line::read(super::definition::<C>(), words.to_vec()).has_cluster_flag {
        return Ok(());
    }
    let name = program.name();
    let mut visited: Vec<PathBuf> = env::var_os(VISITED_VARIABLE).iter().flat_map(env::split_paths).collect();
    visited.extend(env::current_exe().and_then(|own| own.canonicalize()));

    let is_other = |path: &PathBuf| {
        is_executable(path) && path.canonicalize().is_ok_and(|real| !visited.contains(&real))
    };
    let real = env::var_os("PATH")
        .iter()
        .flat_map(env::split_paths)
        .map(|directory| directory.join(name))
        .find(is_other);
    let what = match real {
        None => {
            format!("This {name} is redis-trib, which handles only --cluster, and there is no other on PATH.")
        }
        Some(real) => {
            let error = Command::new(&real)
                .args(words)
                .env(VISITED_VARIABLE, env::join_paths(&visited).unwrap_or_default())
                .exec();
            format!("Cannot run {}: {error}", real.display())
        }
    };
    Err(Problem::new(Code::Usage, what, format!("Install the real {name} in a directory on PATH.")))
}

fn is_executable(path: &Path) -> bool {
    path.metadata().is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
}
