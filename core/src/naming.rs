//! The tables that a column's name may refer to. Many applications declare no foreign keys, but name them all alike.
//!
//! ```text
//! owner_user_id, OwnerUserId     the column id of user or users, or of owner_user or owner_users
//! ```

/// A shorter word would match by chance.
const MIN_LETTERS: usize = 3;

/// The longest first. Empty unless `column` ends in `id`.
pub fn referenced_tables(column: &str) -> Vec<String> {
    let lower = column.to_ascii_lowercase();
    let Some(stem) = lower.strip_suffix("id").map(|stem| stem.trim_end_matches('_')) else { return Vec::new() };
    // Where words are written apart, a table's name starts with one of them.
    let is_start = |&at: &usize| at == 0 || !lower.contains('_') || stem[..at].ends_with('_');
    let starts = stem.char_indices().map(|(at, _)| at).filter(|at| stem.len() - at >= MIN_LETTERS).filter(is_start);
    let forms = |word: &str| {
        let plural = match word.strip_suffix('y') {
            Some(start) if !start.ends_with(['a', 'e', 'o']) => format!("{start}ies"),
            _ if word.ends_with(['s', 'x']) || word.ends_with("ch") => format!("{word}es"),
            _ => format!("{word}s"),
        };
        [word.to_owned(), plural]
    };
    starts.flat_map(|at| forms(&stem[at..])).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_gives_its_last_words_in_the_singular_and_the_plural() {
        assert_eq!(
            referenced_tables("parent_category_id"),
            ["parent_category", "parent_categories", "category", "categories"]
        );
        assert_eq!(referenced_tables("address_id"), ["address", "addresses"]);
        assert!(referenced_tables("OwnerUserId").contains(&"users".to_owned()));
        assert!(["id", "paid", "name", "é_id"].iter().all(|column| referenced_tables(column).is_empty()));
    }
}
