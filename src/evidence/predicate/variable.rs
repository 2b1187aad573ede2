//! A column or expression that clauses test, with the constants that they compare it with.

use crate::pg::Oid;
use crate::pg::nodes::{Comparator, Expr, Order, Value};
use crate::pg::server::guard;
use std::cmp::Ordering;

#[derive(Clone, Copy)]
pub struct Constant {
    pub value: Value,
    /// The type by which the order knows it.
    pub input_type: Oid,
}

pub struct Variable {
    pub expr: Expr,
    /// A clause that is not understood, and so only true or false.
    pub is_opaque: bool,
    /// `None` while it has only been tested for NULL.
    pub order: Option<Order>,
    /// Only equality has been asked for, so another order with the same equality would do.
    pub is_order_free: bool,
    /// Sorted and distinct, once all clauses are read.
    pub constants: Vec<Constant>,
    pub mentions: usize,
    /// It is compared with a value from a subquery or an outer query.
    pub meets_runtime_value: bool,
    comparators: Vec<([Oid; 2], Comparator)>,
}

impl Variable {
    pub(super) fn new(expr: Expr, is_opaque: bool) -> Self {
        Self {
            expr,
            is_opaque,
            order: None,
            is_order_free: true,
            constants: Vec::new(),
            mentions: 0,
            meets_runtime_value: false,
            comparators: Vec::new(),
        }
    }

    /// The comparator from the variable's own values to `constant`.
    pub fn comparator(&self, constant: Constant) -> &Comparator {
        let own_type = self.order.expect("constants come with an order").input_type;
        self.comparator_between(own_type, constant.input_type)
    }

    /// Between two of the variable's own values.
    pub fn own_comparator(&self) -> Option<&Comparator> {
        self.order.map(|order| self.comparator_between(order.input_type, order.input_type))
    }

    /// All comparators that will see the variable's values.
    pub fn comparators(&self) -> impl Iterator<Item = &Comparator> {
        self.comparators.iter().map(|entry| &entry.1)
    }

    /// Takes `order` as its own, and prepares to compare values of one more type. False if that cannot be done.
    pub(super) fn admit(&mut self, order: Order, input_type: Oid) -> bool {
        let mut types: Vec<Oid> =
            self.comparators.iter().filter(|entry| entry.0[0] == entry.0[1]).map(|entry| entry.0[0]).collect();
        if self.order == Some(order) && types.contains(&input_type) {
            return true;
        }
        for type_oid in [order.input_type, input_type] {
            if !types.contains(&type_oid) {
                types.push(type_oid);
            }
        }
        let pairs = types.iter().flat_map(|&left| types.iter().map(move |&right| [left, right]));
        let Some(comparators) = pairs.map(|pair| Some((pair, order.comparator(pair[0], pair[1])?))).collect() else {
            return false;
        };
        (self.order, self.comparators) = (Some(order), comparators);
        true
    }

    /// Returns the new position of each constant.
    pub(super) fn sort_constants(&mut self) -> Vec<u32> {
        let mut positions: Vec<usize> = (0..self.constants.len()).collect();
        positions.sort_by(|&a, &b| self.compare(self.constants[a], self.constants[b]));
        let (mut ranks, mut sorted) = (vec![0; positions.len()], Vec::with_capacity(positions.len()));
        for position in positions {
            let constant = self.constants[position];
            if sorted.last().is_none_or(|&last| self.compare(last, constant).is_ne()) {
                sorted.push(constant);
            }
            ranks[position] = sorted.len() as u32 - 1;
        }
        self.constants = sorted;
        ranks
    }

    fn compare(&self, left: Constant, right: Constant) -> Ordering {
        guard::check_for_interrupts();
        self.comparator_between(left.input_type, right.input_type).compare(left.value, right.value)
    }

    fn comparator_between(&self, left: Oid, right: Oid) -> &Comparator {
        &self.comparators.iter().find(|entry| entry.0 == [left, right]).expect("admitted with its constant").1
    }
}
