//! Assignment by shortest augmenting paths (Jonker and Volgenant, 1987), on the allowed pairs.
//!
//! Rows enter one at a time. Each takes the cheapest chain of swaps that ends at a free column, or
//! with some row giving up its column at the price of the gate. Each column has a dual variable,
//! its *toll*, which keeps the price of every swap from being negative. So Dijkstra's search finds
//! that chain, and can stop there.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

use super::price::{Cost, Price, Scale};

#[derive(Clone, Copy, Debug)]
pub struct Pair {
    pub row: usize,
    pub column: usize,
    pub cost: f64,
}

/// The search finds the cheapest open column by a linear scan until more columns are open than this
/// many average rows have pairs, and then switches to a heap. Up to there a scan costs about as
/// much as relaxing one row, whereas a heap would add work to every pair.
const SCANNED_ROWS: usize = 4;

/// A column that the search has reached: the cheapest comes first, and among equals a free one.
#[derive(Clone, Copy)]
struct Reached {
    price: Price,
    column: usize,
    is_free: bool,
}

impl Ord for Reached {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        let cheaper = self.price.is_below(other.price).cmp(&other.price.is_below(self.price));
        cheaper.then(self.is_free.cmp(&other.is_free))
    }
}

impl PartialOrd for Reached {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Reached {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Reached {}

#[derive(Clone, Copy, Default)]
struct Column {
    toll: Price,
    /// The column's least price so far in the present search. It is valid if `gave` holds the pair
    /// that offered it, and final once `is_settled`.
    price: Price,
    gave: Option<usize>,
    is_settled: bool,
    /// The pair to which this column is assigned.
    held: Option<usize>,
}

struct Solver {
    /// Sorted by row. Those of row `i` begin at `starts[i]`.
    pairs: Vec<Pair>,
    starts: Vec<usize>,
    /// The scaled cost of each pair.
    costs: Vec<Cost>,
    gate: Price,
    columns: Vec<Column>,
    column_of: Vec<Option<usize>>,
    /// The columns that the present search has reached, and those that it has settled. Once more
    /// than `scanned` are open, the `heap` orders them, and settled ones stay in `open`.
    open: Vec<usize>,
    settled: Vec<usize>,
    scanned: usize,
    heap: Option<BinaryHeap<Reached>>,
}

/// Sorts `pairs` by their rows or their columns, and numbers those from zero with no gaps. Returns
/// the old number of each.
fn renumber(pairs: &mut [Pair], side: impl Fn(&mut Pair) -> &mut usize) -> Vec<usize> {
    pairs.sort_by_key(|&(mut pair)| *side(&mut pair));
    let mut old = Vec::new();
    for index in pairs.iter_mut().map(side) {
        if old.last() != Some(index) {
            old.push(*index);
        }
        *index = old.len() - 1;
    }
    old
}

/// The best set of `pairs`, whose costs are finite and within the gate. A row or column that has no
/// pair takes no time and no memory.
pub fn best(mut pairs: Vec<Pair>, gate: f64) -> Vec<Pair> {
    let old_columns = renumber(&mut pairs, |pair| &mut pair.column);
    let old_rows = renumber(&mut pairs, |pair| &mut pair.row);
    let (rows, columns) = (old_rows.len(), old_columns.len());
    let mut starts = vec![0; rows + 1];
    pairs.iter().for_each(|pair| starts[pair.row + 1] += 1);
    (0..rows).for_each(|row| starts[row + 1] += starts[row]);
    let scale = Scale::of(pairs.iter().map(|pair| pair.cost));
    let mut solver = Solver {
        scanned: SCANNED_ROWS * pairs.len().div_ceil(rows.max(1)),
        costs: pairs.iter().map(|pair| scale.cost(pair.cost)).collect(),
        pairs,
        starts,
        gate: scale.gate(gate),
        columns: vec![Column::default(); columns],
        column_of: vec![None; rows],
        open: Vec::new(),
        settled: Vec::new(),
        heap: None,
    };
    (0..rows).for_each(|row| solver.enter(row));
    let chosen = solver.columns.iter().filter_map(|column| Some(solver.pairs[column.held?]));
    chosen.map(|it| Pair { row: old_rows[it.row], column: old_columns[it.column], ..it }).collect()
}

impl Solver {
    #[inline]
    fn reached(&self, column: usize) -> Reached {
        let Column { price, held, .. } = self.columns[column];
        Reached { price, column, is_free: held.is_none() }
    }

    fn enter(&mut self, row: usize) {
        // The cheapest chain so far that ends with a row left out, and that row.
        let (mut total, mut left_out) = (self.gate, row);
        self.offer(row, Price::default(), total);
        let mut end = None;
        while let Some(Reached { price, column, .. }) = self.settle() {
            if total.is_below(price) {
                self.columns[column].is_settled = false;
                break;
            }
            let Some(held) = self.columns[column].held else {
                (total, end) = (price, Some(column));
                break;
            };
            let own = Price::from(self.costs[held]) + self.columns[column].toll;
            let (holder, base) = (self.pairs[held].row, price - own);
            if (base + self.gate).is_below(total) {
                (total, left_out) = (base + self.gate, holder);
            }
            self.offer(holder, base, total);
        }

        // Back along the chain, each row takes the column that it reached and frees its own.
        let mut freed = end.or_else(|| self.column_of[left_out].take());
        while let Some((column, pair)) =
            freed.and_then(|column| Some((column, self.columns[column].gave?)))
        {
            self.columns[column].held = Some(pair);
            freed = self.column_of[self.pairs[pair].row].replace(column);
        }
        for column in self.open.drain(..).chain(self.settled.drain(..)) {
            let Column { toll, price, gave, is_settled, .. } = &mut self.columns[column];
            if std::mem::take(is_settled) {
                *toll = *toll + (total - *price);
            }
            *gave = None;
        }
        self.heap = None;
    }

    /// Settles the cheapest column that is open.
    fn settle(&mut self) -> Option<Reached> {
        if self.heap.is_none() && self.open.len() > self.scanned {
            self.heap = Some(self.open.iter().map(|&column| self.reached(column)).collect());
        }
        let cheapest = if let Some(heap) = &mut self.heap {
            std::iter::from_fn(|| heap.pop()).find(|it| !self.columns[it.column].is_settled)?
        } else {
            let mut best = (0, self.reached(*self.open.first()?));
            for (at, &column) in self.open.iter().enumerate().skip(1) {
                if !best.1.price.is_below(self.columns[column].price)
                    && self.reached(column) > best.1
                {
                    best = (at, self.reached(column));
                }
            }
            self.settled.push(self.open.swap_remove(best.0));
            best.1
        };
        self.columns[cheapest.column].is_settled = true;
        Some(cheapest)
    }

    /// Relaxes the pairs of `row`, which is reached at the price `base`. A new column is opened
    /// only if its price is at most `limit`.
    fn offer(&mut self, row: usize, base: Price, limit: Price) {
        let own = self.starts[row]..self.starts[row + 1];
        let (pairs, costs) = (&self.pairs[own.clone()], &self.costs[own.clone()]);
        let columns = self.columns.as_mut_slice();
        for ((&Pair { column, .. }, &cost), pair) in pairs.iter().zip(costs).zip(own) {
            let state = &mut columns[column];
            if state.is_settled {
                continue;
            }
            let offered = base + cost.into() + state.toll;
            match state.gave {
                Some(_) if offered.is_below(state.price) => {}
                None if !limit.is_below(offered) => self.open.push(column),
                _ => continue,
            }
            (state.price, state.gave) = (offered, Some(pair));
            if let Some(heap) = &mut self.heap {
                heap.push(Reached { price: offered, column, is_free: state.held.is_none() });
            }
        }
    }
}
