//! Matrices of run-time size, in memory that a caller lends from its stack.
//!
//! Code that is generic over a [`Size`] is compiled again for each size. At the size [`Lent`] one
//! copy serves them all, as at `Dyn`, but it allocates nothing: inside [`lend`], each matrix takes
//! a slot of the caller's memory, and gives it back when it drops. If that memory runs out, or none
//! is lent, matrices go on the heap.

#![expect(unsafe_code, reason = "nalgebra's traits for a size and a storage are unsafe")]

use core::cell::Cell;
use core::fmt;
use core::mem::MaybeUninit;
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicU64, Ordering};
use std::boxed::Box;

use nalgebra::allocator::Allocator;
use nalgebra::{
    Const, DefaultAllocator, Dim, IsContiguous, Owned, RawStorage, RawStorageMut, Storage, U1,
};

use crate::size::{Buffer, Element, Size, WithWidth};

/// The unit in which memory is lent, whose alignment suits every plain number.
type Word = u64;

/// The most matrices that one caller lends room for: one for each bit of [`Lender::taken`].
const SLOTS: usize = 64;

/// Runs `task`, and lends its matrices of size [`Lent`] as much stack memory as a `Room` takes.
///
/// The process aborts if one of them outlives the task, since it would point into a dead frame.
#[inline(always)]
pub fn lend<Room, R>(task: impl FnOnce() -> R) -> R {
    let mut room = MaybeUninit::<(Room, [Word; SLOTS])>::uninit();
    let lender = Lender::new(room.as_mut_ptr().cast(), size_of_val(&room) / size_of::<Word>());
    let _term = Term::begin(&lender);
    task()
}

/// Memory that is cut into slots as they are first needed. A slot keeps its length, since a step
/// has matrices of only a few shapes.
struct Lender {
    memory: *mut Word,
    words: usize,
    slots: Cell<usize>,
    /// Slot `i` goes from `edges[i]` to `edges[i + 1]`.
    edges: [Cell<usize>; SLOTS + 1],
    /// Which slots hold a matrix. It is atomic because a matrix may drop on any thread.
    taken: AtomicU64,
}

impl Lender {
    fn new(memory: *mut Word, words: usize) -> Self {
        let edges = [const { Cell::new(0) }; _];
        Self { memory, words, slots: Cell::new(0), edges, taken: AtomicU64::new(0) }
    }

    /// A free slot of this many `words`, if there is one or room for one.
    fn take(&self, words: usize) -> Option<(NonNull<Word>, Claim)> {
        let (count, taken) = (self.slots.get(), self.taken.load(Ordering::Acquire));
        let (edges, mut slot) = (&self.edges, 0);
        while slot < count
            && (taken >> slot & 1 == 1 || edges[slot + 1].get() - edges[slot].get() != words)
        {
            slot += 1;
        }
        let start = edges[slot].get();
        if slot == count {
            if count == SLOTS || words > self.words - start {
                return None;
            }
            edges[slot + 1].set(start + words);
            self.slots.set(count + 1);
        }
        let memory = NonNull::new(self.memory.wrapping_add(start))?;
        self.taken.fetch_or(1 << slot, Ordering::Relaxed);
        Some((memory, Claim { taken: NonNull::from(&self.taken), slot }))
    }
}

std::thread_local! {
    /// The lender of the innermost [`Term`] on this thread, or null.
    static LENDER: Cell<*const Lender> = const { Cell::new(ptr::null()) };
}

/// The time for which memory is lent.
struct Term<'a> {
    lender: &'a Lender,
    outer: *const Lender,
}

impl<'a> Term<'a> {
    fn begin(lender: &'a Lender) -> Self {
        Self { lender, outer: LENDER.replace(lender) }
    }
}

impl Drop for Term<'_> {
    fn drop(&mut self) {
        LENDER.set(self.outer);
        if self.lender.taken.load(Ordering::Acquire) != 0 {
            std::process::abort();
        }
    }
}

/// A matrix's hold on its slot.
struct Claim {
    taken: NonNull<AtomicU64>,
    slot: usize,
}

impl Drop for Claim {
    fn drop(&mut self) {
        // SAFETY: the lender's term cannot end while this bit is set.
        unsafe { self.taken.as_ref() }.fetch_and(!(1 << self.slot), Ordering::Release);
    }
}

/// A run-time size whose matrices take the memory that [`lend`] lends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lent(pub usize);

// SAFETY: it claims no size at compile time, and always gives the value that it was made with.
unsafe impl Dim for Lent {
    fn try_to_usize() -> Option<usize> {
        None
    }

    #[inline(always)]
    fn value(&self) -> usize {
        self.0
    }

    #[inline(always)]
    fn from_usize(value: usize) -> Self {
        Self(value)
    }
}

impl Size for Lent {
    const FIXED: Option<usize> = None;
    type Storage<T: Element, C: Size> = Loan<T, Self, C>;
    type Columns<T: Element, const R: usize> = Loan<T, Const<R>, Self>;
    type Spare = Self;

    fn with_width<Task: WithWidth>(task: Task) -> Task::Output {
        nalgebra::Dyn::with_width(task)
    }
}

/// The entries of a matrix, by columns. It owns them as a `Box` would.
pub struct Loan<T, R, C> {
    /// Initialised, and `rows × columns` long.
    entries: NonNull<[T]>,
    /// With none, the entries are a leaked `Box`.
    claim: Option<Claim>,
    shape: (R, C),
}

impl<T: Element, R: Dim, C: Dim> Buffer<T, R, C> for Loan<T, R, C> {
    fn filled(rows: R, columns: C, value: T) -> Self {
        let len = rows.value().saturating_mul(columns.value());
        let words = len.saturating_mul(size_of::<T>()).div_ceil(size_of::<Word>());
        // SAFETY: a lender is in `LENDER` only during its term, which borrows it.
        let lender = unsafe { LENDER.get().as_ref() };
        let lender = lender.filter(|_| words > 0 && align_of::<T>() <= align_of::<Word>());
        let (entries, claim) = match lender.and_then(|lender| lender.take(words)) {
            Some((memory, claim)) => {
                let slot = NonNull::slice_from_raw_parts(memory.cast::<MaybeUninit<T>>(), len);
                // SAFETY: the slot is aligned, long enough, and this matrix's alone.
                unsafe { &mut *slot.as_ptr() }.fill(MaybeUninit::new(value));
                (NonNull::slice_from_raw_parts(memory.cast(), len), Some(claim))
            }
            None => (NonNull::from(Box::leak(std::vec![value; len].into_boxed_slice())), None),
        };
        Self { entries, claim, shape: (rows, columns) }
    }

    fn duplicate(&self) -> Self {
        let Some(&first) = self.entries().first() else {
            return Self { entries: NonNull::from(&mut []), claim: None, shape: self.shape };
        };
        let mut copy = Self::filled(self.shape.0, self.shape.1, first);
        // SAFETY: the copy owns its entries.
        unsafe { copy.entries.as_mut() }.copy_from_slice(self.entries());
        copy
    }
}

impl<T, R, C> Loan<T, R, C> {
    #[inline(always)]
    fn entries(&self) -> &[T] {
        // SAFETY: they are initialised, and live as long as their owner.
        unsafe { self.entries.as_ref() }
    }
}

impl<T, R, C> Drop for Loan<T, R, C> {
    fn drop(&mut self) {
        if self.claim.is_none() {
            // SAFETY: the entries are a leaked `Box`, or are empty.
            drop(unsafe { Box::from_raw(self.entries.as_ptr()) });
        }
    }
}

impl<T: Element, R: Dim, C: Dim> Clone for Loan<T, R, C> {
    fn clone(&self) -> Self {
        self.duplicate()
    }
}

impl<T: fmt::Debug, R, C> fmt::Debug for Loan<T, R, C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.entries().fmt(f)
    }
}

// SAFETY: it owns its entries, and gives back its slot atomically.
unsafe impl<T: Element, R: Dim, C: Dim> Send for Loan<T, R, C> {}
// SAFETY: a shared one is only read.
unsafe impl<T: Element, R: Dim, C: Dim> Sync for Loan<T, R, C> {}
// SAFETY: the entries have no gaps.
unsafe impl<T, R, C> IsContiguous for Loan<T, R, C> {}

// SAFETY: `rows × columns` entries lie by columns at the pointer.
unsafe impl<T, R: Dim, C: Dim> RawStorage<T, R, C> for Loan<T, R, C> {
    type RStride = U1;
    type CStride = R;

    #[inline(always)]
    fn ptr(&self) -> *const T {
        self.entries.as_ptr().cast()
    }

    #[inline(always)]
    fn shape(&self) -> (R, C) {
        self.shape
    }

    #[inline(always)]
    fn strides(&self) -> (U1, R) {
        (U1, self.shape.0)
    }

    #[inline(always)]
    fn is_contiguous(&self) -> bool {
        true
    }

    #[inline(always)]
    unsafe fn as_slice_unchecked(&self) -> &[T] {
        self.entries()
    }
}

// SAFETY: nothing else points at the entries.
unsafe impl<T, R: Dim, C: Dim> RawStorageMut<T, R, C> for Loan<T, R, C> {
    #[inline(always)]
    fn ptr_mut(&mut self) -> *mut T {
        self.entries.as_ptr().cast()
    }

    #[inline(always)]
    unsafe fn as_mut_slice_unchecked(&mut self) -> &mut [T] {
        // SAFETY: they are initialised, and their owner is borrowed.
        unsafe { self.entries.as_mut() }
    }
}

// SAFETY: an owned copy has the same shape and entries, and an element has nothing to drop.
unsafe impl<T: Element, R: Dim, C: Dim> Storage<T, R, C> for Loan<T, R, C> {
    fn into_owned(self) -> Owned<T, R, C>
    where
        DefaultAllocator: Allocator<R, C>,
    {
        self.clone_owned()
    }

    fn clone_owned(&self) -> Owned<T, R, C>
    where
        DefaultAllocator: Allocator<R, C>,
    {
        let entries = self.entries().iter().copied();
        DefaultAllocator::allocate_from_iterator(self.shape.0, self.shape.1, entries)
    }

    fn forget_elements(self) {}
}

#[test]
fn matrices_share_no_memory_and_go_on_the_heap_once_the_room_is_full() {
    use super::{Scratch, filled};

    let is_lent = |matrix: &Scratch<f64, Lent, Lent>| matrix.data.claim.is_some();
    lend::<[[f64; 100]; 2], _>(|| {
        let [a, b, c] = [1.0, 2.0, 3.0].map(|value| filled(Lent(10), Lent(10), value));
        assert_eq!([&a, &b, &c].map(is_lent), [true, true, false]);
        let place = a.as_ptr();
        drop(a);
        let copy = c.clone();
        assert_eq!((copy.as_ptr(), copy.sum(), b.sum()), (place, 300.0, 200.0));
        assert_eq!(filled(Lent(0), Lent(3), 1.0).clone().shape(), (0, 3));

        // An inner caller lends its own memory, and the outer one's serves again after it.
        assert!(lend::<[f64; 100], _>(|| is_lent(&b.clone())));
        assert!(!is_lent(&b.clone()));
        std::thread::spawn(move || drop(copy)).join().unwrap();
        assert!(is_lent(&b.clone()));
    });
    assert!(!is_lent(&filled(Lent(1), Lent(1), 0.0)));
}
