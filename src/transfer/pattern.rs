//! Key patterns, as SCAN's MATCH reads them.

/// Whether a key matches. It goes back only to the last `*`, so that no pattern takes exponential time.
pub fn matches(mut pattern: &[u8], key: &[u8]) -> bool {
    let (mut rest, mut retry) = (key, None);
    loop {
        if let [b'*', after @ ..] = pattern {
            (pattern, retry) = (after, Some((after, rest)));
            continue;
        }
        let Some((&byte, after_byte)) = rest.split_first() else { return pattern.is_empty() };
        (pattern, rest) = match (take_one(pattern, byte), retry) {
            (Some(after), _) => (after, after_byte),
            (None, Some((after_star, [_, later @ ..]))) => *retry.insert((after_star, later)),
            (None, _) => return false,
        };
    }
}

/// The rest of the pattern, if its first element matches `byte`.
fn take_one(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    match pattern {
        [b'?', rest @ ..] => Some(rest),
        [b'[', b'^', class @ ..] => {
            Some(search_class(class, byte)).filter(|(found, _)| !found).map(|(_, rest)| rest)
        }
        [b'[', class @ ..] => {
            Some(search_class(class, byte)).filter(|(found, _)| *found).map(|(_, rest)| rest)
        }
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte).then_some(rest),
        [] => None,
    }
}

fn search_class(mut class: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut found = false;
    loop {
        let (first, last, rest) = match class {
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [b']', rest @ ..] | rest @ [] => return (found, rest),
            [first, b'-', last, rest @ ..] => (first, last, rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        found |= (*first.min(last)..=*first.max(last)).contains(&byte);
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::TestRunner;

    use super::*;

    #[test]
    fn a_server_matches_the_same_keys() {
        let server = testbed::Setup::default().standalone().start();
        let keys = ["a", "b", "ab", "ba", "abc", "aab", "-", "^", "]", "[", "*", "\\", "a-c", "a]", "a*b"];
        let connection = std::cell::RefCell::new(server.connect());
        keys.iter()
            .for_each(|key| redis::cmd("SET").arg(key).arg(1).exec(&mut connection.borrow_mut()).unwrap());
        let compare = |pattern: String| {
            let mut theirs: Vec<String> =
                redis::cmd("KEYS").arg(&pattern).query(&mut connection.borrow_mut()).unwrap();
            let mut ours: Vec<&str> =
                keys.into_iter().filter(|key| matches(pattern.as_bytes(), key.as_bytes())).collect();
            theirs.sort();
            ours.sort_unstable();
            prop_assert_eq!(ours, theirs);
            Ok(())
        };
        TestRunner::new(ProptestConfig::with_cases(3000)).run(&r"[abc*?\[\]^\\-]{1,6}", compare).unwrap();
    }
}
