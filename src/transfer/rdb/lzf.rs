//! Expands LZF. The one established crate for it is deprecated, and allocates whatever length it is told.

/// Decompresses LZF data. Memory is taken only as output appears. `None` unless it comes to exactly `length`
/// bytes.
pub fn expand(mut packed: &[u8], length: u64, out: &mut Vec<u8>) -> Option<()> {
    while let Some(&control) = packed.split_off_first().filter(|_| out.len() as u64 <= length) {
        let (kind, low) = (usize::from(control >> 5), usize::from(control & 0x1f));
        if kind == 0 {
            out.extend_from_slice(packed.split_off(..=low)?);
            continue;
        }
        let count = 2 + kind + if kind == 7 { usize::from(*packed.split_off_first()?) } else { 0 };
        let start = out.len().checked_sub((low << 8) + usize::from(*packed.split_off_first()?) + 1)?;
        // A repeat may overlap what it writes.
        (start..start + count).for_each(|position| out.push(out[position]));
    }
    (out.len() as u64 == length).then_some(())
}
