//! B-tree orderings.

use super::Value;
use super::built_in::{Answers, is_built_in, remembered};
use super::support::Support;
use super::value::base_type;
use crate::pg::Oid;
use crate::pg::server::{guard, shield};
use once_cell::unsync::OnceCell;
use pgrx::pg_sys::{self, FmgrInfo};
use rowcast_core::logic::Comparison;
use std::cell::UnsafeCell;
use std::cmp::Ordering;

const INTEGER_FAMILY: u32 = 1976;
const DATETIME_FAMILY: u32 = 434;
const TEXT_FAMILY: u32 = 1994;
const TEXT_PATTERN_FAMILY: u32 = 2095;
const COMPARISON_FUNCTION: i16 = 1;

/// A type's default way to sort, under some collation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Order {
    family: Oid,
    /// The type by which the family knows the column's values.
    pub input_type: Oid,
    collation: Oid,
}

impl Order {
    /// `None` for types without an order, and for those whose comparison rowcast must not run.
    pub fn of(type_oid: Oid, collation: Oid) -> Option<Self> {
        thread_local!(static ORDERS: Answers<Option<Order>> = Answers::default());
        let is_lasting = |order: &Option<Self>| order.is_some_and(|order| is_built_in(order.family));
        remembered(&ORDERS, [type_oid, collation], || Self::look_up(type_oid, collation), is_lasting)
    }

    fn look_up(type_oid: Oid, collation: Oid) -> Option<Self> {
        let wanted = pg_sys::TYPECACHE_BTREE_OPFAMILY | pg_sys::TYPECACHE_CMP_PROC;
        // SAFETY: type cache entries are never freed.
        let entry = unsafe { &*pg_sys::lookup_type_cache(base_type(type_oid), wanted as i32) };
        let is_ordered = entry.cmp_proc != Oid::INVALID && Support::of_type(type_oid) != Support::Refused;
        let lacks_collation = entry.typcollation != Oid::INVALID && collation == Oid::INVALID;
        (is_ordered && !lacks_collation).then(|| Self::in_family(entry.btree_opf, entry.btree_opintype, collation))
    }

    pub(in crate::pg) fn in_family(family: Oid, input_type: Oid, collation: Oid) -> Self {
        match family.to_u32() {
            TEXT_PATTERN_FAMILY => Self { family: TEXT_FAMILY.into(), input_type, collation }.bytewise(),
            _ => Self { family, input_type, collation }.under(collation),
        }
    }

    pub fn under(self, collation: Oid) -> Self {
        // The collations that sort by bytes are one order, at least for text.
        let is_bytewise = self.family.to_u32() == TEXT_FAMILY && sorts_by_bytes(collation);
        if is_bytewise { self.bytewise() } else { Self { collation, ..self } }
    }

    pub fn bytewise(self) -> Self {
        Self { collation: pg_sys::C_COLLATION_OID, ..self }
    }

    /// Whether the two differ in their types at most.
    pub fn sorts_like(self, other: Self) -> bool {
        (self.family, self.collation) == (other.family, other.collation)
    }

    /// Whether both orders call the same values equal.
    pub fn has_same_equality(self, other: Self) -> bool {
        self == other || self.family == other.family && self.is_deterministic() && other.is_deterministic()
    }

    pub fn is_text(self) -> bool {
        self.family.to_u32() == TEXT_FAMILY && self.input_type == pg_sys::TEXTOID
    }

    pub fn is_deterministic(self) -> bool {
        is_deterministic(self.collation)
    }

    /// What `operator` tests in this order, and the types that it takes.
    pub fn comparison(self, operator: Oid) -> Option<(Comparison, Oid, Oid)> {
        thread_local!(static COMPARISONS: Answers<Option<(Comparison, Oid, Oid)>> = Answers::default());
        remembered(&COMPARISONS, [self.family, operator], || self.look_up_comparison(operator), Option::is_some)
    }

    fn look_up_comparison(self, operator: Oid) -> Option<(Comparison, Oid, Oid)> {
        // SAFETY: catalog look-ups.
        unsafe {
            let comparison = match pg_sys::get_op_opfamily_strategy(operator, self.family) {
                1 => Comparison::Less,
                2 => Comparison::AtMost,
                3 => Comparison::Equal,
                4 => Comparison::AtLeast,
                5 => Comparison::Greater,
                _ if pg_sys::get_op_opfamily_strategy(pg_sys::get_negator(operator), self.family) == 3 => {
                    Comparison::NotEqual
                }
                _ => return None,
            };
            let (mut left, mut right) = (Oid::INVALID, Oid::INVALID);
            pg_sys::op_input_types(operator, &mut left, &mut right);
            Some((comparison, left, right))
        }
    }

    /// The comparator for values that the family knows by these types.
    pub fn comparator(self, left: Oid, right: Oid) -> Option<Comparator> {
        let integer_shift = |type_oid| match type_oid {
            pg_sys::INT2OID => 48,
            pg_sys::INT4OID | pg_sys::DATEOID => 32,
            _ => 0,
        };
        // An extension can add its own types to a built-in family.
        let are_built_in = is_built_in(left) && is_built_in(right);
        let method = match self.family.to_u32() {
            INTEGER_FAMILY if are_built_in => Method::Integers(integer_shift(left), integer_shift(right)),
            DATETIME_FAMILY if are_built_in && left == right => {
                Method::Integers(integer_shift(left), integer_shift(right))
            }
            TEXT_FAMILY if [left, right] == [pg_sys::TEXTOID; 2] && self == self.bytewise() => Method::Bytes,
            // SAFETY: catalog look-ups.
            _ => unsafe {
                let function = pg_sys::get_opfamily_proc(self.family, left, right, COMPARISON_FUNCTION);
                let support = Support::of_function(function);
                if function == Oid::INVALID || support == Support::Refused {
                    return None;
                }
                let info = Box::<UnsafeCell<FmgrInfo>>::default();
                pg_sys::fmgr_info(function, info.get());
                // The comparisons of enums, arrays, ranges and `jsonb` look into a value, and raise an error on a damaged one.
                let may_reject_damage =
                    left == pg_sys::JSONBOID || pg_sys::get_typtype(left) as u8 == pg_sys::TYPTYPE_PSEUDO;
                Method::Function {
                    info,
                    collation: self.collation,
                    needs_shield: support == Support::NeedsShield || may_reject_damage,
                    is_enum: left == pg_sys::ANYENUMOID && support == Support::Infallible && is_built_in(self.family),
                }
            },
        };
        Some(Comparator(method))
    }
}

/// Lives no longer than the memory context in which it was made.
pub struct Comparator(Method);

enum Method {
    /// How far to shift each side to extend its sign.
    Integers(u32, u32),
    Bytes,
    Function {
        info: Box<UnsafeCell<FmgrInfo>>,
        collation: Oid,
        needs_shield: bool,
        is_enum: bool,
    },
}

impl Comparator {
    pub fn calls_function(&self) -> bool {
        matches!(self.0, Method::Function { .. })
    }

    /// Whether comparing outside a shield starts a subtransaction, which is slow, and must not happen while a page is locked.
    pub fn needs_shield(&self) -> bool {
        matches!(self.0, Method::Function { needs_shield: true, .. })
    }

    /// Outside a shield, an error of the comparison abandons the estimate.
    #[inline]
    pub fn compare(&self, left: Value, right: Value) -> Ordering {
        // SAFETY: callers pass values of the types that they asked the order for.
        match &self.0 {
            Method::Integers(left_shift, right_shift) => {
                let extend = |value: Value, shift| (value.datum.value() as i64) << shift >> shift;
                extend(left, left_shift).cmp(&extend(right, right_shift))
            }
            Method::Bytes => unsafe { left.payload().cmp(right.payload()) },
            // Postgres gives an enum's label an even OID only if that sorts it rightly among the other even ones.
            Method::Function { is_enum: true, .. } if (left.datum.value() | right.datum.value()) & 1 == 0 => {
                (left.datum.value() as u32).cmp(&(right.datum.value() as u32))
            }
            Method::Function { info, collation, needs_shield, .. } => {
                let call = || unsafe { pg_sys::FunctionCall2Coll(info.get(), *collation, left.datum, right.datum) };
                let result = if *needs_shield && !shield::is_up() {
                    shield::attempt(call).unwrap_or_else(|_| guard::abandon())
                } else {
                    call()
                };
                (result.value() as i32).cmp(&0)
            }
        }
    }

    /// The function that will see the values, unless rowcast compares them itself.
    pub(in crate::pg) fn function(&self) -> Option<Oid> {
        match &self.0 {
            // SAFETY: nothing else uses the struct now.
            Method::Function { info, .. } => Some(unsafe { (*info.get()).fn_oid }),
            _ => None,
        }
    }
}

pub fn is_deterministic(collation: Oid) -> bool {
    // SAFETY: a catalog look-up. All built-in collations are deterministic.
    is_built_in(collation) || unsafe { pg_sys::get_collation_isdeterministic(collation) }
}

fn sorts_by_bytes(collation: Oid) -> bool {
    const POSIX_COLLATION: u32 = 951;
    thread_local!(static DEFAULT_SORTS_BY_BYTES: OnceCell<bool> = const { OnceCell::new() });
    if collation != pg_sys::DEFAULT_COLLATION_OID {
        return collation == pg_sys::C_COLLATION_OID || collation.to_u32() == POSIX_COLLATION;
    }
    DEFAULT_SORTS_BY_BYTES.with(|answer| *answer.get_or_init(database_sorts_by_bytes))
}

fn database_sorts_by_bytes() -> bool {
    // SAFETY: the current database has a row, with a provider and a collation name.
    unsafe {
        let cache = pg_sys::SysCacheIdentifier::DATABASEOID as _;
        let row = pg_sys::SearchSysCache1(cache, pg_sys::MyDatabaseId.into());
        let provider = (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_database>(row)).datlocprovider as u8;
        let datum = pg_sys::SysCacheGetAttr(cache, row, pg_sys::Anum_pg_database_datcollate as i16, &mut false);
        let name = Value { datum, type_oid: pg_sys::TEXTOID }.payload().to_ascii_lowercase();
        pg_sys::ReleaseSysCache(row);
        provider == b'b' || provider == b'c' && matches!(&name[..], b"c" | b"posix" | b"c.utf-8" | b"c.utf8")
    }
}
