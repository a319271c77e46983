//! The per-thread pool of heap buffers.
//!
//! For each element type, a thread keeps at most 128 buffers of each length up to 256. It also
//! keeps at most 128 longer buffers, which hold at most 8 MiB in all.

use std::any::{Any, TypeId};
use std::boxed::Box;
use std::cell::RefCell;
use std::collections::VecDeque;
use std::vec::Vec;

use crate::kernel::called;

/// Buffers up to this length have a bin each, so that finding one takes no search.
const SHORT: usize = 256;

/// The most buffers in a bin, or long ones in all.
const MAX_BUFFERS: usize = 128;

/// The most memory in long buffers, which an idle thread goes on holding. It is enough for a step
/// of some 400 states, beyond which arithmetic costs far more than allocating. Buffers are evicted
/// roughly oldest first.
const MAX_BYTES: usize = 8 << 20;

/// What one thread keeps of one element type. A boxed slice is passed in registers, where a vector
/// would go through memory and stall.
struct Shelf<T> {
    bins: [Vec<Box<[T]>>; SHORT + 1],
    long: VecDeque<Box<[T]>>,
    bytes: usize,
}

impl<T: 'static> Shelf<T> {
    const fn empty() -> Self {
        Self { bins: [const { Vec::new() }; _], long: VecDeque::new(), bytes: 0 }
    }

    fn take_long(&mut self, len: usize) -> Option<Box<[T]>> {
        let at = self.long.iter().rposition(|buffer| buffer.len() == len)?;
        self.bytes -= len * size_of::<T>();
        self.long.swap_remove_back(at)
    }

    /// Keeps a buffer that no bin has room for yet.
    fn give_seldom(&mut self, buffer: Box<[T]>) {
        match self.bins.get_mut(buffer.len()) {
            Some(bin) if bin.is_empty() => {
                // All at once, so that only the first pass of a loop allocates.
                bin.reserve_exact(MAX_BUFFERS);
                bin.push(buffer);
            }
            Some(_) => {}
            None => self.give_long(buffer),
        }
    }

    fn give_long(&mut self, buffer: Box<[T]>) {
        if size_of_val(&*buffer) > MAX_BYTES {
            return;
        }
        self.long.reserve((MAX_BUFFERS + 1).saturating_sub(self.long.len()));
        self.bytes += size_of_val(&*buffer);
        self.long.push_back(buffer);
        while (self.long.len() > MAX_BUFFERS || self.bytes > MAX_BYTES)
            && let Some(oldest) = self.long.pop_front()
        {
            self.bytes -= size_of_val(&*oldest);
        }
    }
}

std::thread_local! {
    static DOUBLES: RefCell<Shelf<f64>> = const { RefCell::new(Shelf::empty()) };
    static OTHERS: RefCell<Vec<(TypeId, Box<dyn Any>)>> = const { RefCell::new(Vec::new()) };
}

/// Runs `task` on this thread's shelf for `T`, unless the thread is shutting down. The shelf for
/// `f64` is chosen at compile time, and the others by a search.
#[inline(always)]
fn with_shelf<T: 'static, R>(task: impl FnOnce(&mut Shelf<T>) -> Option<R>) -> Option<R> {
    let id = TypeId::of::<T>();
    let found = if id == TypeId::of::<f64>() {
        DOUBLES.try_with(
            #[inline(always)]
            |shelf| task((&mut *shelf.try_borrow_mut().ok()? as &mut dyn Any).downcast_mut()?),
        )
    } else {
        OTHERS.try_with(|shelves| {
            let mut shelves = shelves.try_borrow_mut().ok()?;
            let at = shelves.iter().position(|shelf| shelf.0 == id).unwrap_or_else(|| {
                shelves.push((id, Box::new(Shelf::<T>::empty())));
                shelves.len() - 1
            });
            task(shelves[at].1.downcast_mut()?)
        })
    };
    found.ok()?
}

/// A buffer of `len` old values, if there is one.
#[inline(never)]
pub fn take<T: 'static>(len: usize) -> Option<Box<[T]>> {
    // With no call inside the `RefCell` borrow, the compiler can omit setting its flag.
    match len {
        ..=SHORT => with_shelf(|shelf: &mut Shelf<T>| shelf.bins[len].pop()),
        _ => called(|| with_shelf(|shelf: &mut Shelf<T>| shelf.take_long(len))),
    }
}

/// Keeps a vector's memory for a later [`take`].
#[inline(always)]
pub fn give<T: 'static>(buffer: Vec<T>) {
    if !buffer.is_empty() && buffer.len() == buffer.capacity() {
        keep(buffer.into_boxed_slice());
    }
}

#[inline(never)]
fn keep<T: 'static>(buffer: Box<[T]>) {
    let (len, mut buffer) = (buffer.len(), Some(buffer));
    with_shelf(|shelf: &mut Shelf<T>| {
        let bin = shelf.bins.get_mut(len).filter(|bin| bin.len() < bin.capacity())?;
        bin.push(buffer.take()?);
        Some(())
    });
    if let Some(buffer) = buffer {
        keep_seldom(buffer);
    }
}

#[inline(never)]
fn keep_seldom<T: 'static>(buffer: Box<[T]>) {
    with_shelf(|shelf: &mut Shelf<T>| {
        shelf.give_seldom(buffer);
        Some(())
    });
}

#[test]
fn a_buffer_comes_back_at_its_own_length_only() {
    for len in [3, SHORT + 1] {
        let buffer = std::vec![1.0; len];
        let place = buffer.as_ptr();
        give(buffer);
        assert_eq!(take::<f64>(len + 1), None);
        assert_eq!(take::<f64>(len).map(|same| (same.len(), same.as_ptr())), Some((len, place)));
    }
}
