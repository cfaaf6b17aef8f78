//! The walker on a file that a real server wrote, whole and damaged.

use std::sync::LazyLock;

use proptest::prelude::*;
use testbed::{Flavour, Setup};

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
            // What a damaged value decodes to does not matter here, only that decoding ends without a panic.
            if let Ok(Some(mut decoder)) = decode::Decoder::open(&entry.payload) {
                while let Ok(Some(_)) = decoder.next_page() {}
            }
        }
    }
    Ok((keys, largest))
}

/// With its checksum zeroed, so that the walker meets the damage with no other guard.
fn assert_survives_damage(file: &[u8], damage: &[(prop::sample::Index, u8)]) {
    let mut bytes = file.to_vec();
    damage.iter().for_each(|(position, byte)| *position.get_mut(&mut bytes) = *byte);
    bytes[file.len() - 8..].fill(0);
    match walk(&bytes) {
        Ok((_, largest)) => assert!(largest <= 2 * bytes.len()),
        Err(error) => assert!(error.offset <= bytes.len() as u64),
    }
}

fn any_damage() -> impl Strategy<Value = Vec<(prop::sample::Index, u8)>> {
    let byte = prop_oneof![any::<u8>(), Just(0x80), Just(0x81), Just(0xc3), 240..=255u8, 0..34u8];
    proptest::collection::vec((any::<prop::sample::Index>(), byte), 1..6)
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
        proptest!(ProptestConfig::with_cases(3000), |(damage in any_damage())| assert_survives_damage(&file, &damage));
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
    fn damage_is_survived(damage in any_damage()) {
        assert_survives_damage(&FILE.0, &damage);
    }

    #[test]
    fn arbitrary_bytes_are_survived(header in prop_oneof![Just("REDIS0015"), Just("VALKEY080")], rest in any::<Vec<u8>>()) {
        let bytes = [header.as_bytes(), &rest].concat();
        prop_assert!(walk(&bytes).err().is_none_or(|error| error.offset <= bytes.len() as u64));
    }
}
