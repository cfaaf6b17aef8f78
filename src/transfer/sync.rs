//! Fetches a node's RDB file as a replica would, and verifies it on the way.

use std::io::Write;
use std::path::PathBuf;

use anyhow::Context;
use crc_fast::Digest;
use redis::Value;

use super::rdb::{CRC64, END};
use crate::error::{Cause, Code, NodeError, OrAdvise, Problem, Result};
use crate::net::{Wait, command};
use crate::node::ClusterNode;
use crate::topology::Capability;

const CHUNK_BYTES: usize = 64 << 10;
const LONGEST_HEADER: usize = 1024;
const CHECKSUM_BYTES: usize = 8;

pub enum Framing {
    Length(u64),
    /// A diskless transfer ends with the mark that announced it.
    Mark(Vec<u8>),
}

impl ClusterNode {
    /// The RDB file that a sync through the disk would leave, if the node would load it at its next start although it
    /// does not keep it current. That brings deleted keys back.
    pub fn file_that_would_go_stale(&mut self) -> Result<Option<PathBuf>, NodeError> {
        let saves = self.setting::<String>("save")?.is_some_and(|points| !points.is_empty());
        if saves
            || self.info("persistence")?.has_append_only_file()
            || self.setting::<String>("rdb-del-sync-files")?.as_deref() == Some("yes")
        {
            return Ok(None);
        }
        let name = self.setting::<PathBuf>("dbfilename")?.unwrap_or("dump.rdb".into());
        Ok(Some(self.setting::<PathBuf>("dir")?.unwrap_or_default().join(name)))
    }
}

/// Asks for the file and waits while the server saves it.
///
/// It offers to take the file as a stream, although servers wait a few seconds for more replicas before they start one. A
/// save to disk leaves a file behind, and one that fails makes the server refuse writes.
pub fn request(node: &mut ClusterNode, is_stopping: &dyn Fn() -> bool) -> Result<Framing> {
    // Spares the server from buffering its writes for us. Older servers do not know the option.
    node.optional::<Value>(command!("REPLCONF", "rdb-only", 1))?;
    node.optional::<Value>(command!("REPLCONF", "capa", "eof"))?;
    let release = node.capabilities()?;
    if release.has(Capability::SyncsOlderReplicas) {
        // Or it would write for Valkey 7.2, and fail at the first field with a TTL.
        node.run(command!("REPLCONF", "version", release.version_text()))?;
    }
    node.send(&[command!("SYNC")])?;

    let wait = Wait::up_to(node.timeouts().long_wait);
    let mut header = Vec::new();
    while !header.ends_with(b"\r\n") && header.len() < LONGEST_HEADER {
        header.extend(node.receive_bytes(1, is_stopping)?);
        if is_stopping() {
            return Err(stopped());
        }
        // The server sends a bare newline each second while it saves.
        if header == b"\n" {
            header.clear();
            if wait.elapsed() > node.timeouts().long_wait {
                let what = format!("Node {} is still saving its RDB file.", node.address());
                return Err(Problem::new(Code::TimedOut, what, "Allow more time with --wait-timeout."));
            }
        }
    }
    let header = String::from_utf8_lossy(&header);
    let header = header.trim_end();
    match (header.strip_prefix("$EOF:"), header.strip_prefix('$').and_then(|length| length.parse().ok())) {
        (Some(mark), _) if !mark.is_empty() => Ok(Framing::Mark(mark.into())),
        (_, Some(length)) => Ok(Framing::Length(length)),
        _ => Err(node
            .error(header.strip_prefix('-').map_or(Cause::NotRedis, |text| Cause::Refused(text.to_owned())))
            .into()),
    }
}

fn stopped() -> Problem {
    Problem::new(Code::Interrupted, "Stopped by a signal; no file was replaced.", "Run the backup again.")
}

/// Streams the file to `out`, calling `progress` with each chunk's size.
pub fn receive(
    node: &mut ClusterNode,
    framing: &Framing,
    out: &mut impl Write,
    is_stopping: &dyn Fn() -> bool,
    progress: &mut dyn FnMut(u64),
) -> Result<()> {
    let (mut left, mark) = match framing {
        Framing::Length(length) => (*length, &[][..]),
        Framing::Mark(mark) => (u64::MAX, &mark[..]),
    };
    let mut verifier = Verifier::new();
    // The last bytes are held back until we know whether they are the mark.
    let mut held = Vec::new();
    while left > 0 && (mark.is_empty() || held != mark) {
        if is_stopping() {
            return Err(stopped());
        }
        let chunk = node.receive_bytes(left.min(CHUNK_BYTES as u64) as usize, is_stopping)?;
        left -= chunk.len() as u64;
        progress(chunk.len() as u64);
        held.extend(chunk);
        let body = &held[..held.len().saturating_sub(mark.len())];
        verifier.update(body);
        out.write_all(body)
            .context("Cannot write the backup")
            .or_advise("Make room in its directory, and run it again.")?;
        held.drain(..body.len());
    }
    node.disconnect();
    Ok(verifier.finish().map_err(|why| node.error(Cause::Malformed(format!("its RDB file {why}"))))?)
}

struct Verifier {
    digest: Digest,
    head: Vec<u8>,
    /// Not yet digested: they may be the end opcode and the checksum.
    tail: Vec<u8>,
}

impl Verifier {
    fn new() -> Self {
        Self { digest: Digest::new(CRC64), head: Vec::new(), tail: Vec::new() }
    }

    fn update(&mut self, bytes: &[u8]) {
        self.head.extend(bytes.iter().take(b"VALKEY".len() - self.head.len()));
        self.tail.extend(bytes);
        let settled = self.tail.len().saturating_sub(1 + CHECKSUM_BYTES);
        self.digest.update(&self.tail[..settled]);
        self.tail.drain(..settled);
    }

    fn finish(mut self) -> Result<(), &'static str> {
        if !self.head.starts_with(b"REDIS") && self.head != b"VALKEY" {
            return Err("does not start like one");
        }
        let Some(([END], checksum)) = self.tail.split_last_chunk::<CHECKSUM_BYTES>() else {
            return Err("is cut short");
        };
        self.digest.update(&[END]);
        // A server with `rdbchecksum no` writes zeroes.
        if [0, self.digest.finalize()].contains(&u64::from_le_bytes(*checksum)) {
            Ok(())
        } else {
            Err("fails its checksum")
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn verify(file: &[u8], chunk: usize) -> Result<(), &'static str> {
        let mut verifier = Verifier::new();
        file.chunks(chunk).for_each(|bytes| verifier.update(bytes));
        verifier.finish()
    }

    proptest! {
        #[test]
        fn any_flipped_bit_is_caught_however_the_file_arrives(body: Vec<u8>, chunk in 1usize..40, bit: usize) {
            let mut file = [b"REDIS0010", &body[..], &[END]].concat();
            file.extend(crc_fast::checksum(CRC64, &file).to_le_bytes());
            prop_assert_eq!(verify(&file, chunk), Ok(()));
            let position = bit / 8 % file.len();
            file[position] ^= 1 << (bit % 8);
            prop_assert!(verify(&file, chunk).is_err());
        }
    }
}
