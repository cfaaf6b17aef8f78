//! Picks the keys for `verify --sample`.

use std::collections::{BTreeMap, BTreeSet};

use crate::cluster::Router;
use crate::error::NodeError;
use crate::net::command;
use crate::transfer::scan::{Scan, key_total};
use crate::transfer::{Key, KeyFilter};

const SAMPLES_PER_TURN: u64 = 1024;

/// About `count` random keys, from each master in proportion to what it holds.
pub fn sample(router: &mut Router, count: u64, filter: &KeyFilter) -> Result<Vec<Key>, NodeError> {
    if !filter.admits_all() {
        return first_matches(router, count, filter);
    }
    let (total, mut keys) = (key_total(router)?.max(1), BTreeSet::new());
    for master in router.masters() {
        let node = router.node(&master)?;
        let mut left = count.saturating_mul(node.query(command!("DBSIZE"))?).div_ceil(total).min(count);
        while left > 0 {
            let turn = left.min(SAMPLES_PER_TURN);
            keys.extend(
                node.query_all::<Option<Key>>(&vec![command!("RANDOMKEY"); turn as usize])?
                    .into_iter()
                    .flatten(),
            );
            left -= turn;
        }
    }
    Ok(keys.into_iter().collect())
}

/// The first keys that match, from each master. Random keys might all miss the filter. SCAN's order is as
/// good as random.
fn first_matches(router: &mut Router, count: u64, filter: &KeyFilter) -> Result<Vec<Key>, NodeError> {
    let quota = count.div_ceil(router.masters().len().max(1) as u64) as usize;
    let (mut scan, mut found) = (Scan::new(router, filter)?, BTreeMap::<_, Vec<Key>>::new());
    while let Some((master, page)) = scan.next_page(router, usize::MAX)? {
        let keys = found.entry(master.clone()).or_default();
        keys.extend(page.into_iter().take(quota - keys.len()));
        if keys.len() == quota {
            scan.skip_rest_of(&master);
        }
    }
    Ok(found.into_values().flatten().collect())
}
