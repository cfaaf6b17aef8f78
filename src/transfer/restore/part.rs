//! One RDB file, plain or compressed.

use std::fs::File;
use std::io::{self, BufReader, IsTerminal, Read, Seek};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use indicatif::HumanBytes;

use crate::error::{Code, OrAdvise, Problem, Remedy, Result};
use crate::topology::SlotSet;
use crate::transfer::rdb::{Damage, RdbError, Record, Walker, starts_like_rdb};

pub const FILES_AT_ONCE: usize = 8;
const GZIP: &[u8] = &[0x1f, 0x8b];
/// The start of a frame, and the end of the start of the skippable one that pzstd puts first.
const ZSTD: (&[u8], &[u8]) = (&[0x28, 0xb5, 0x2f, 0xfd], &[0x2a, 0x4d, 0x18]);
/// What `zstd --long=31` writes.
const MOST_ZSTD_WINDOW_BITS: u32 = 31;
/// The endings that compression adds to a name.
const COMPRESSED_ENDINGS: [&str; 4] = [".gz", ".gzip", ".zst", ".zstd"];

pub struct Part {
    pub path: PathBuf,
    /// The slots in which this file's copy of a key is the one that clients were served.
    pub slots: SlotSet,
    /// Kept open, so that every pass reads the same file, even if a new backup takes its name.
    file: File,
    pub bytes: u64,
}

/// A file's name without the ending of its compression.
pub fn plain_name(path: &Path) -> String {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    COMPRESSED_ENDINGS.iter().find_map(|ending| name.strip_suffix(ending)).unwrap_or(&name).to_owned()
}

pub fn files_in(folder: &Path) -> io::Result<Vec<PathBuf>> {
    Ok(folder.read_dir()?.flatten().map(|entry| entry.path()).collect())
}

impl Part {
    pub fn open(path: PathBuf, slots: SlotSet) -> Result<Self> {
        let (context, next) =
            (|| format!("Cannot read '{}'", path.display()), "Check its name and its permissions.");
        let about = path.metadata().with_context(context).or_advise(next)?;
        // Opening a pipe could wait for ever.
        if !about.is_file() {
            let next = Remedy::options("Send a pipe to standard input, with --from-file -");
            return Err(anyhow!("it is not a regular file")).with_context(context).or_advise(next);
        }
        let file = File::open(&path).with_context(context).or_advise(next)?;
        Ok(Self { path, slots, file, bytes: about.len() })
    }

    /// Keeps standard input in a file without a name, since it is read more than once.
    pub fn of_standard_input() -> Result<Self> {
        if io::stdin().is_terminal() {
            let next = Remedy::options("Pipe an RDB file into --from-file -, or give the file's name.");
            return Err(Problem::new(Code::Usage, "Standard input is a terminal.", next));
        }
        let keep = |mut file: File| io::copy(&mut io::stdin().lock(), &mut file).map(|bytes| (file, bytes));
        let (file, bytes) = tempfile::tempfile()
            .and_then(keep)
            .with_context(|| {
                format!("Cannot keep standard input in '{}'", tempfile::env::temp_dir().display())
            })
            .or_advise("Set TMPDIR to a folder with room for it, or give the file's name.")?;
        Ok(Self { path: "-".into(), slots: SlotSet::all(), file, bytes })
    }

    /// The file's content from its start, and at least its length. Compression is told by the first bytes, not by
    /// the name. All of a part's readers share one position, so only the latest may be used.
    fn content(&self) -> io::Result<(Box<dyn Read + '_>, u64)> {
        let (mut file, mut start) = (&self.file, [0; 4]);
        file.rewind()?;
        file.read_at(&mut start, 0)?;
        Ok(if start.starts_with(GZIP) {
            (
                Box::new(flate2::bufread::MultiGzDecoder::new(BufReader::with_capacity(64 << 10, file))),
                u64::MAX,
            )
        } else if start == ZSTD.0 || start.ends_with(ZSTD.1) {
            let mut decoder = zstd::Decoder::new(file)?;
            decoder.window_log_max(MOST_ZSTD_WINDOW_BITS)?;
            (Box::new(decoder), u64::MAX)
        } else {
            (Box::new(file), self.bytes)
        })
    }

    fn first_bytes(&self) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.content()?.0.take(16).read_to_end(&mut bytes).map(|_| bytes)
    }

    /// The content of a file that is no RDB file.
    pub fn text(&self, most_bytes: u64) -> anyhow::Result<String> {
        let mut content = self.content()?.0.take(most_bytes + 1);
        let text = io::read_to_string(&mut content);
        ensure!(content.limit() > 0, "it is larger than the limit of {}", HumanBytes(most_bytes));
        Ok(text?)
    }

    pub fn is_empty(&self) -> bool {
        self.first_bytes().is_ok_and(|bytes| bytes.is_empty())
    }

    pub fn starts_like_rdb(&self) -> bool {
        self.first_bytes().is_ok_and(|bytes| starts_like_rdb(&bytes))
    }

    pub fn read(&self, wants_payloads: bool) -> Result<Reader<'_>> {
        let (content, length) = self.content()?;
        let walker = Walker::new(content, length, wants_payloads).map_err(|error| self.damaged(&error))?;
        Ok(Reader { part: self, walker })
    }

    pub fn walk(&self, wants_payloads: bool, mut each: impl FnMut(Record) -> Result<()>) -> Result<()> {
        let mut reader = self.read(wants_payloads)?;
        while let Some(record) = reader.next_record()? {
            each(record)?;
        }
        Ok(())
    }

    fn damaged(&self, error: &RdbError) -> Problem {
        let next = match error.damage {
            Damage::AppendOnly => "Load it into a server, and import from that.",
            Damage::NotRdb => {
                "An RDB file is expected: plain, or compressed with gzip or zstd. Unpack any other archive first."
            }
            Damage::Concatenated => "Give the files one by one, not joined together.",
            Damage::TooNew(_) | Damage::UnknownType(_) => {
                "Load it into a server that reads it and import from that, or upgrade redis-trib."
            }
            Damage::Excessive { .. } => {
                "If the file is not damaged, load it into a server and import from that, which reads large values in pages."
            }
            _ => "Copy the file again, or use another backup.",
        };
        Problem::new(Code::File, format!("Cannot load '{}': {error}.", self.path.display()), next)
    }
}

pub struct Reader<'a> {
    pub part: &'a Part,
    walker: Walker<Box<dyn Read + 'a>>,
}

impl Reader<'_> {
    pub fn next_record(&mut self) -> Result<Option<Record<'_>>> {
        self.walker.next_record().map_err(|error| self.part.damaged(&error))
    }
}
