//! What must hold of the scanner for any bytes at all.

use query_cache_core::hint::{scan, statement};

pub fn check(text: &[u8]) {
    for standard_strings in [true, false] {
        let body = scan(text, standard_strings).body;
        assert_eq!(
            scan(body, standard_strings).body,
            body,
            "scanning twice trims no more"
        );

        let traced = [b"/* trace */ ", text].concat();
        assert_eq!(
            scan(&traced, standard_strings),
            scan(text, standard_strings)
        );

        let third = text.len() as i32 / 3;
        for (location, len) in [(-1, 0), (0, 0), (third, third), (third, i32::MAX)] {
            if let Err(malformed) = statement(text, location, len, standard_strings).hints {
                assert!(malformed.to_string().is_ascii());
            }
        }
    }

    // Whatever a string holds is neither trimmed nor taken for a hint.
    let mut quoted = b"SELECT '".to_vec();
    for &byte in text {
        quoted.extend(std::iter::repeat_n(byte, if byte == b'\'' { 2 } else { 1 }));
    }
    quoted.push(b'\'');
    let scanned = scan(&quoted, true);
    assert_eq!(
        (scanned.body, scanned.hints),
        (&quoted[..], Ok(Default::default()))
    );
}
