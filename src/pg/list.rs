//! Postgres's lists and bitmap sets.

use pgrx::pg_sys::{self, Bitmapset, List, ListCell, Oid};

unsafe fn cells<'a>(list: *const List) -> &'a [ListCell] {
    // SAFETY: NIL is the empty list, and any other has `length` cells.
    unsafe { list.as_ref().map_or(&[], |list| std::slice::from_raw_parts(list.elements, list.length as usize)) }
}

/// # Safety
/// `list` is NIL or a list of pointers to `T`, and does not change while the iterator lives.
pub unsafe fn items<T>(list: *const List) -> impl ExactSizeIterator<Item = *mut T> + Clone {
    unsafe { cells(list).iter().map(|cell| cell.ptr_value.cast()) }
}

/// # Safety
/// `list` is NIL or a list of OIDs.
pub unsafe fn oids(list: *const List) -> Vec<Oid> {
    unsafe { cells(list).iter().map(|cell| cell.oid_value).collect() }
}

pub fn make_list<T>(items: impl IntoIterator<Item = *mut T>) -> *mut List {
    // SAFETY: appending stores the pointer without following it.
    items.into_iter().fold(std::ptr::null_mut(), |list, item| unsafe { pg_sys::lappend(list, item.cast()) })
}

/// Ascending.
///
/// # Safety
/// `set` is null or a valid set.
pub unsafe fn members(set: *const Bitmapset) -> Vec<u32> {
    let words = unsafe { set.as_ref().map_or(&[][..], |set| set.words.as_slice(set.nwords as usize)) };
    let mut members = Vec::new();
    for (first, &word) in (0..).step_by(pg_sys::bitmapword::BITS as usize).zip(words) {
        let mut bits = word;
        while bits != 0 {
            members.push(first + bits.trailing_zeros());
            bits &= bits - 1;
        }
    }
    members
}

pub fn make_set(members: impl IntoIterator<Item = u32>) -> *mut Bitmapset {
    // SAFETY: the set starts empty, and only Postgres grows it.
    members.into_iter().fold(std::ptr::null_mut(), |set, member| unsafe { pg_sys::bms_add_member(set, member as i32) })
}

/// A zeroed node in the current memory context.
pub fn make_node<T>(tag: pg_sys::NodeTag) -> *mut T {
    // SAFETY: every node starts with its tag.
    unsafe {
        let node = pg_sys::palloc0(size_of::<T>());
        (*node.cast::<pg_sys::Node>()).type_ = tag;
        node.cast()
    }
}
