//! The walker on a file that a real server wrote, whole and damaged.

use std::io::{self, Read};
use std::sync::LazyLock;

use proptest::prelude::*;
use testbed::{Flavour, Setup};

use super::opcodes::*;
use super::*;

fn file_of(flavour: Flavour) -> (Vec<u8>, usize) {
    let server = Setup::of(flavour).standalone().start();
    testbed::fill_with_every_type(&server, "");
    server.run("save");
    (std::fs::read(server.directory().join("dump.rdb")).unwrap(), server.key_count())
}

static FILE: LazyLock<(Vec<u8>, usize)> = LazyLock::new(|| file_of(Flavour::under_test()));

/// The number of keys, and the largest payload's size.
fn walk(bytes: &[u8]) -> Result<(usize, usize), RdbError> {
    let (mut walker, mut keys, mut largest) = (Walker::new(bytes, bytes.len() as u64, true)?, 0, 0);
    while let Some(record) = walker.next_record()? {
        if let Record::Key(entry) = record {
            (keys, largest) = (keys + 1, largest.max(entry.payload.len()));
        }
    }
    Ok((keys, largest))
}

/// Lengths of each width and kind, opcodes, and types.
const TOKENS: [&[u8]; 14] = [
    &[0],
    &[0x3f],
    &[0x7f, 0xff],
    &[0x80, 0x7f, 0xff, 0xff, 0xff],
    &[0x81, 0, 0, 1, 0, 0, 0, 0, 0],
    &[0x81; 9],
    &[0xff; 8],
    &[0xc3],
    &[TEMPLATE],
    &[KEY_META_OR_SLOT_IMPORT],
    &[MODULE_DATA],
    &[15],
    &[25],
    &[30],
];

/// The checksum is zeroed, so that the walker meets the damage with no other guard.
fn fuzz_file(file: &[u8]) {
    let mut outcomes = [0; 2];
    testbed::fuzz(&file[..file.len() - 8], &TOKENS, 3000, |body| {
        let bytes = [body, &[0; 8]].concat();
        match walk(&bytes).inspect(|_| outcomes[0] += 1).inspect_err(|_| outcomes[1] += 1) {
            Ok((_, largest)) => assert!(largest <= 2 * bytes.len()),
            Err(error) => assert!(error.offset <= bytes.len() as u64),
        }
    });
    assert!(outcomes.iter().all(|&count| count > 0), "{outcomes:?}");
}

/// Each value by itself, since most damage to a file ends its reading before the decoder is reached.
fn fuzz_payloads(file: &[u8]) {
    let mut walker = Walker::new(file, file.len() as u64, true).unwrap();
    while let Some(record) = walker.next_record().unwrap() {
        let Record::Key(Entry { payload, version, .. }) = record else { continue };
        testbed::fuzz(payload::body(&payload), &TOKENS, 500, |body| {
            let mut damaged = body.to_vec();
            payload::seal(&mut damaged, version);
            // LZF expands under 100 times, and a stream's entries repeat their node's names.
            assert!(decoded_bytes(&damaged) <= 10_000 * damaged.len());
        });
    }
}

fn decoded_bytes(payload: &[u8]) -> usize {
    let Ok(Some(mut decoder)) = decode::Decoder::open(payload) else { return 0 };
    std::iter::from_fn(|| decoder.next_page().ok()?).flatten().map(|element| element.byte_count()).sum()
}

#[test]
fn fuzzed_files_and_payloads_are_read_or_refused() {
    fuzz_file(&FILE.0);
    fuzz_payloads(&FILE.0);
}

#[test]
fn a_length_past_its_limit_is_refused_before_its_bytes_are_read() {
    const TEBIBYTE: &[u8] = &[0x81, 0, 0, 1, 0, 0, 0, 0, 0];
    for (start, what) in [
        (&b"\x00"[..], "a name"),
        (b"\xfa", "a name"),
        (b"\xf5", "a name"),
        (b"\x00\x01k", "a string"),
        (b"\x00\x01k\xc3\x01", "a compressed string"),
        (b"\x01\x01k", "a value"),
    ] {
        let endless = io::Cursor::new([b"REDIS0010", start, TEBIBYTE].concat()).chain(io::repeat(0));
        let error = Walker::new(endless, u64::MAX, true).unwrap().next_record().unwrap_err();
        assert!(
            error.to_string().starts_with(&format!("{what} takes at least 1.00 TiB")) && error.offset < 30,
            "{error}"
        );
    }
}

#[test]
fn every_key_is_found_and_a_tail_is_refused_if_it_holds_more_data() {
    let (file, keys) = &*FILE;
    assert_eq!(walk(&[file, &b"left over"[..]].concat()).unwrap().0, *keys);
    let error = |tail: &[u8]| walk(&[file, tail].concat()).unwrap_err().to_string();
    assert!(error(file).contains("another RDB file") && error(b"*2\r\n$6\r\nSELECT").contains("append-only"));
}

#[test]
fn an_unknown_type_and_a_newer_version_are_named() {
    let error = |bytes: &[u8]| walk(bytes).unwrap_err().to_string();
    assert_eq!(error(b"REDIS0010\x63\x01k"), "it has a value of the unknown type 99, at offset 9");
    assert!(
        error(b"REDIS0016\xff").contains("version 16 is newer")
            && error(b"VALKEY081\xff").contains("version 81")
    );
    assert!(error(b"").contains("does not start like"));
    assert!(error(b"REDIS0010\x00\x81\x7f\xff\xff\xff\xff\xff\xff\xff").contains("cut short"));
    assert!(
        error(b"REDIS0010\x00\xc3\x02\x81\x7f\xff\xff\xff\xff\xff\xff\xff\x00a")
            .contains("compressed string")
    );
}

#[test]
#[ignore = "needs redis-8.10, valkey-9.1"]
fn damage_to_the_newest_formats_is_survived() {
    for name in ["redis-8.10", "valkey-9.1"] {
        let (file, keys) = file_of(Flavour::named(name));
        assert_eq!(walk(&file).unwrap().0, keys);
        fuzz_file(&file);
        fuzz_payloads(&file);
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(2000))]

    #[test]
    fn a_file_that_is_cut_anywhere_is_refused(length in any::<prop::sample::Index>()) {
        let length = length.index(FILE.0.len());
        prop_assert!(walk(&FILE.0[..length]).unwrap_err().offset <= length as u64);
    }

    #[test]
    fn any_flipped_bit_is_noticed(position in any::<prop::sample::Index>(), bit in 0..8u8) {
        let mut bytes = FILE.0.clone();
        // The header is spared: a lower version number may be one that had no checksum.
        *position.get_mut(&mut bytes[9..]) ^= 1 << bit;
        prop_assert!(walk(&bytes).is_err());
    }

    #[test]
    fn arbitrary_bytes_are_survived(header in prop_oneof![Just("REDIS0015"), Just("VALKEY080")], rest in any::<Vec<u8>>()) {
        let bytes = [header.as_bytes(), &rest].concat();
        prop_assert!(walk(&bytes).err().is_none_or(|error| error.offset <= bytes.len() as u64));
    }
}
