//! Assignment by shortest augmenting paths (Jonker and Volgenant, 1987), on the allowed pairs.
//!
//! Rows enter one at a time. Each takes the cheapest chain of swaps that ends at a free column, or
//! with some row giving up its column at the price of the gate. Tolls on the columns keep every
//! swap's price from being negative, so Dijkstra's search finds that chain, and stops at it.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::ops::{Add, Sub};

#[derive(Clone, Copy, Debug)]
pub struct Pair {
    pub row: usize,
    pub column: usize,
    pub cost: f64,
}

/// The largest cost is scaled to about this power of two, so that it is a whole number.
const BITS: i32 = 59;

/// `gates × gate + whole + fraction`. The first two add exactly, so neither a huge gate nor a huge
/// cost that stands for "never" rounds the others.
#[derive(Clone, Copy, Debug, Default)]
struct Price {
    gates: i32,
    whole: i128,
    fraction: f64,
}

impl Price {
    const GATE: Self = Self { gates: 1, whole: 0, fraction: 0.0 };

    fn of(cost: f64) -> Self {
        let whole = cost as i64;
        Self { gates: 0, whole: whole.into(), fraction: cost - whole as f64 }
    }

    fn compare(self, other: Self, gate: f64) -> Ordering {
        let Self { gates, whole, fraction } = self - other;
        // The narrower conversion is one instruction.
        let whole = i64::try_from(whole).map_or_else(|_| whole as f64, |whole| whole as f64);
        let most = if gates == 0 { whole } else { f64::from(gates) * gate + whole };
        (most + fraction).partial_cmp(&0.0).unwrap_or(Ordering::Equal)
    }
}

impl Add for Price {
    type Output = Self;

    fn add(self, Self { gates, whole, fraction }: Self) -> Self {
        let (gates, whole) = (self.gates + gates, self.whole + whole);
        Self { gates, whole, fraction: self.fraction + fraction }
    }
}

impl Sub for Price {
    type Output = Self;

    fn sub(self, Self { gates, whole, fraction }: Self) -> Self {
        self + Self { gates: -gates, whole: -whole, fraction: -fraction }
    }
}

/// A column in the queue: the cheapest comes first, and among equals one that is free.
struct Reached {
    price: Price,
    column: usize,
    is_free: bool,
    gate: f64,
}

impl Ord for Reached {
    fn cmp(&self, other: &Self) -> Ordering {
        other.price.compare(self.price, self.gate).then(self.is_free.cmp(&other.is_free))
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
    /// The pair that has it.
    held: Option<usize>,
    toll: Price,
    /// In the present search: its least price so far and the pair that gave it, and whether that
    /// is final.
    reached: Option<(Price, usize)>,
    is_settled: bool,
}

struct Solver {
    /// In order of their rows, which start at `starts`.
    pairs: Vec<Pair>,
    starts: Vec<usize>,
    /// The root of the power of two that scales the costs, which itself could overflow.
    scale: f64,
    gate: f64,
    columns: Vec<Column>,
    column_of: Vec<Option<usize>>,
    queue: BinaryHeap<Reached>,
    touched: Vec<usize>,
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
    let largest = pairs.iter().fold(f64::MIN_POSITIVE, |most, pair| most.max(pair.cost.abs()));
    let scale = 2_f64.powi((BITS - largest.log2() as i32).div_euclid(2));
    let mut solver = Solver {
        pairs,
        starts,
        scale,
        gate: gate * scale * scale,
        columns: vec![Column::default(); columns],
        column_of: vec![None; rows],
        queue: BinaryHeap::new(),
        touched: Vec::new(),
    };
    (0..rows).for_each(|row| solver.enter(row));
    let chosen = solver.columns.iter().filter_map(|column| Some(solver.pairs[column.held?]));
    chosen.map(|it| Pair { row: old_rows[it.row], column: old_columns[it.column], ..it }).collect()
}

impl Solver {
    fn price(&self, pair: usize) -> Price {
        let Pair { column, cost, .. } = self.pairs[pair];
        Price::of(cost * self.scale * self.scale) + self.columns[column].toll
    }

    fn enter(&mut self, row: usize) {
        // The cheapest chain so far that ends with a row left out, and that row.
        let (mut total, mut left_out) = (Price::GATE, row);
        self.offer(row, Price::default(), total);
        let mut end = None;
        while let Some(Reached { price, column, .. }) = self.queue.pop() {
            if price.compare(total, self.gate).is_gt() {
                break;
            }
            if std::mem::replace(&mut self.columns[column].is_settled, true) {
                continue;
            }
            let Some(held) = self.columns[column].held else {
                (total, end) = (price, Some(column));
                break;
            };
            let (holder, base) = (self.pairs[held].row, price - self.price(held));
            if (base + Price::GATE).compare(total, self.gate).is_lt() {
                (total, left_out) = (base + Price::GATE, holder);
            }
            self.offer(holder, base, total);
        }

        // Back along the chain, each row takes the column that it reached and frees its own.
        let mut freed = end.or_else(|| self.column_of[left_out].take());
        while let Some((column, (_, pair))) =
            freed.and_then(|column| Some((column, self.columns[column].reached?)))
        {
            self.columns[column].held = Some(pair);
            freed = self.column_of[self.pairs[pair].row].replace(column);
        }
        for column in self.touched.drain(..) {
            let Column { toll, reached, is_settled, .. } = &mut self.columns[column];
            if let (Some((price, _)), true) = (reached.take(), std::mem::take(is_settled)) {
                *toll = *toll + (total - price);
            }
        }
        self.queue.clear();
    }

    /// Queues the columns that `row` reaches from the price `base`, for no more than `limit`.
    fn offer(&mut self, row: usize, base: Price, limit: Price) {
        for pair in self.starts[row]..self.starts[row + 1] {
            let (price, column, gate) =
                (base + self.price(pair), self.pairs[pair].column, self.gate);
            let Column { held, reached, is_settled, .. } = &mut self.columns[column];
            let is_better = reached.is_none_or(|(old, _)| price.compare(old, gate).is_lt());
            if is_better && !*is_settled && price.compare(limit, gate).is_le() {
                if reached.replace((price, pair)).is_none() {
                    self.touched.push(column);
                }
                self.queue.push(Reached { price, column, is_free: held.is_none(), gate });
            }
        }
    }
}
