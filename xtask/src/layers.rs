//! Checks that the extension's modules import only what lies below them, as `docs/architecture.md` lays out.

use crate::workspace;
use anyhow::{Result, anyhow, ensure};
use proc_macro2::{Delimiter, TokenStream, TokenTree};
use std::fs;
use walkdir::WalkDir;

/// Each names a parent module and its children, lowest first. A child may import those before it, and those that share its
/// entry. A query level holds groups and subqueries, which consist of query levels again, so those three share one.
const ORDERS: [(&[&str], &[&str]); 2] = [
    (&[], &["error", "pg", "settings", "summary", "feedback", "evidence", "estimate", "apply", "explain", "entry"]),
    (
        &["estimate"],
        &[
            "likely",
            "equality",
            "feedback_context",
            "context",
            "recall",
            "bound",
            "scan",
            "join",
            "limit",
            "level group subquery",
            "cost",
            "stakes",
            "pipeline",
            "probes",
        ],
    ),
];

/// The layers that may open a sample, a heap or an index. Those above get their rows from `evidence`, which checks the role's privileges.
const READERS: &[&str] = &["pg", "summary", "evidence"];

/// What changes something or reads a table's data, and the only layers that may import it.
const RESERVED: [(&[&str], &[&str]); 11] = [
    (&["pg", "writing"], &["pg", "apply", "entry"]),
    (&["summary", "edges"], &["summary", "apply", "entry"]),
    (&["pg", "access", "BTree"], READERS),
    (&["pg", "access", "Heap"], READERS),
    (&["pg", "access", "Row"], READERS),
    (&["pg", "access", "SearchTree"], READERS),
    (&["summary", "Rows"], READERS),
    (&["summary", "Writes"], READERS),
    (&["summary", "cached"], READERS),
    (&["summary", "dynamic_sample"], READERS),
    (&["summary", "TableState"], &["summary", "evidence", "apply", "entry"]),
];

/// The names from the crate's root down to a module or an item.
type ModulePath = Vec<String>;

pub fn check() -> Result<()> {
    let sources = workspace::root().join("src");
    let mut faults = Vec::new();
    for entry in WalkDir::new(&sources).sort_by_file_name() {
        let file = entry?.into_path();
        let name = file.strip_prefix(&sources)?.to_string_lossy();
        if let Some(stem) = name.strip_suffix(".rs").filter(|stem| *stem != "lib") {
            let module: ModulePath = stem.split('/').filter(|part| *part != "mod").map(str::to_owned).collect();
            let found = faults_of(&module, &fs::read_to_string(&file)?)?;
            faults.extend(found.into_iter().map(|fault| format!("src/{name}: {fault}")));
        }
    }
    ensure!(faults.is_empty(), "imports must point down; see docs/architecture.md\n{}", faults.join("\n"));
    Ok(())
}

fn faults_of(module: &[String], source: &str) -> Result<Vec<String>> {
    let tokens = source.parse().map_err(|error| anyhow!("cannot read {}: {error}", module.join("::")))?;
    let unplaced = ORDERS.iter().filter_map(|(parent, order)| {
        let child = child_of(parent, module).filter(|child| rank_of(order, child).is_none())?;
        Some(format!("{child} has no place in the order of layers"))
    });
    let imports = paths_in(module, tokens);
    let forbidden = imports.iter().filter(|path| !may_import(module, path));
    Ok(unplaced.chain(forbidden.map(|path| format!("may not import {}", path.join("::")))).collect())
}

fn may_import(module: &[String], path: &[String]) -> bool {
    let points_down = ORDERS.iter().all(|(parent, order)| {
        let rank = |path| rank_of(order, child_of(parent, path)?);
        rank(module).zip(rank(path)).is_none_or(|(importer, imported)| imported <= importer)
    });
    let is_withheld =
        |(reserved, users): &(&[&str], &[&str])| is_within(reserved, path) && !users.contains(&&*module[0]);
    points_down && !RESERVED.iter().any(is_withheld)
}

fn rank_of(order: &[&str], child: &str) -> Option<usize> {
    order.iter().position(|names| names.split(' ').any(|name| name == child))
}

fn is_within(parent: &[&str], path: &[String]) -> bool {
    path.get(..parent.len()).is_some_and(|start| start == parent)
}

fn child_of<'a>(parent: &[&str], path: &'a [String]) -> Option<&'a str> {
    path.get(parent.len()).filter(|_| is_within(parent, path)).map(String::as_str)
}

/// Every path that starts with `crate` or `super`, also in expressions and macro calls, made absolute.
fn paths_in(module: &[String], tokens: TokenStream) -> Vec<ModulePath> {
    let tokens: Vec<TokenTree> = tokens.into_iter().collect();
    let paths_at = |(at, token): (usize, &TokenTree)| match token {
        TokenTree::Group(group) => paths_in(module, group.stream()),
        TokenTree::Ident(name) if name == "crate" || name == "super" => {
            let continues_a_path = tokens[..at].last_chunk().is_some_and(is_separator);
            if continues_a_path { Vec::new() } else { follow(module.to_vec(), &tokens[at..]) }
        }
        _ => Vec::new(),
    };
    tokens.iter().enumerate().flat_map(paths_at).collect()
}

/// Extends `path` by the segments that `tokens` start with. A list in braces gives a path for each member.
fn follow(mut path: ModulePath, tokens: &[TokenTree]) -> Vec<ModulePath> {
    match tokens {
        [TokenTree::Ident(name), rest @ ..] => {
            match name.to_string().as_str() {
                "crate" => path.clear(),
                "super" => path.truncate(path.len().saturating_sub(1)),
                "self" => {}
                name => path.push(name.to_owned()),
            }
            match rest.split_first_chunk() {
                Some((next, rest)) if is_separator(next) => follow(path, rest),
                _ => vec![path],
            }
        }
        [TokenTree::Group(list), ..] if list.delimiter() == Delimiter::Brace => {
            let members: Vec<TokenTree> = list.stream().into_iter().collect();
            members.split(|token| is_mark(token, ',')).flat_map(|member| follow(path.clone(), member)).collect()
        }
        _ => vec![path],
    }
}

fn is_separator(tokens: &[TokenTree; 2]) -> bool {
    tokens.iter().all(|token| is_mark(token, ':'))
}

fn is_mark(token: &TokenTree, mark: char) -> bool {
    matches!(token, TokenTree::Punct(found) if found.as_char() == mark)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn faults(module: &str, source: &str) -> Vec<String> {
        faults_of(&module.split("::").map(str::to_owned).collect::<Vec<_>>(), source).unwrap()
    }

    #[test]
    fn imports_from_below_pass() {
        let source = "use crate::{pg::planning::Rel, summary}; use super::super::scan::Scans; // crate::entry";
        assert_eq!(faults("estimate::join::pair", source), [""; 0]);
        assert_eq!(faults("apply::scans", "use crate::pg::writing::rows;"), [""; 0]);
    }

    #[test]
    fn imports_from_above_are_found_however_they_are_written() {
        for (module, source, path) in [
            ("pg::list", "use crate::{error::Error, summary::{self}};", "summary"),
            ("pg::list", "fn f() { g(S { field: crate::entry::run() }) }", "entry::run"),
            ("estimate::scan::dive", "use super::super::join::*;", "estimate::join"),
            ("estimate::scan", "use crate::pg::{planning, writing::rows};", "pg::writing::rows"),
            ("estimate::scan::dive", "use crate::pg::access::{Heap, RowPosition};", "pg::access::Heap"),
            ("estimate::join::side", "use crate::summary::{Change, Rows};", "summary::Rows"),
        ] {
            assert_eq!(faults(module, source), [format!("may not import {path}")]);
        }
    }

    #[test]
    fn a_new_module_must_be_given_a_place() {
        assert_eq!(faults("estimate::novel", ""), ["novel has no place in the order of layers"]);
    }
}
