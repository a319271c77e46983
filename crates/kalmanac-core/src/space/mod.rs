//! Where states and readings live: vectors, angles and manifolds, and arithmetic on each.
//!
//! `⊕` adds a tangent vector to a point, and `⊖` gives the tangent vector between two points. What
//! belongs here needs only those two, and knows of no model and no belief. That includes the mean
//! of points on a space, and the Jacobian of a function between two spaces.

mod aligned;
mod angle;
#[cfg(feature = "autodiff")]
pub mod autodiff;
mod branch;
mod chart;
mod group;
#[cfg(feature = "alloc")]
mod growing;
mod layout;
mod macros;
mod mean;
#[cfg(feature = "alloc")]
mod planar_map;
mod pose;
mod rotation;
mod transport;

use core::any::Any;
use core::fmt::{self, Debug};

use kalmanac_math::kernel::{self, Isa, Mask};
use kalmanac_math::pool::{self, Pooled, Recycle, Scratch};
use kalmanac_math::size::Buffer;
use kalmanac_math::{Float, Number, Size, Vector, rarely};
use nalgebra::{Dim, U1};

use crate::check;
use crate::error::{Error, Failure};
pub use aligned::{Aligned, Alignment, Landmark, WorldAligned, swing, triple};
pub use angle::{Angles, wrap_angle};
#[cfg(feature = "alloc")]
pub use chart::check_fit;
pub use chart::{gather, gathered, goes_round, is_vector, layout_of};
pub use group::{LieGroup, World};
#[cfg(feature = "alloc")]
pub use growing::Growing;
#[cfg(feature = "serde")]
pub use layout::origin_of;
pub use layout::{Layout, check_layout, origin_like};
#[cfg(feature = "alloc")]
pub use planar_map::PlanarMap;
pub use pose::{ExtendedPose, Se2, Se3, Se23, swept};
pub use rotation::{So2, So3};
pub use transport::{
    Carry, by_start, chart_jacobian, matrix_of, report, reset, reset_back, transport,
    transport_back,
};

/// The set that states or readings belong to.
///
/// Every [`Size`] is a space: that of vectors. A filter never adds or subtracts points itself. It
/// keeps its covariance in the tangent space at the mean and goes through [`plus`](Self::plus)
/// and [`minus`](Self::minus), which for vectors are `+` and `-`.
///
/// [`So2`](crate::So2) and [`So3`](crate::So3) are rotations, each [`LieGroup`](crate::LieGroup) of
/// poses is a space, and [`manifold!`](crate::manifold) joins spaces into one. To add a space, see
/// [`impl_point!`](crate::impl_point).
pub trait Space: Clone + Debug + Send + Sync + 'static {
    /// The number of degrees of freedom.
    type Dim: Size;

    /// A point, with scalars of type `S`.
    type Point<S: Number>: Point<Scalar = S, Space = Self>;

    /// Whether `⊕` is addition in some coordinates, so that covariances need no transport.
    const FLAT: bool = false;

    /// For a space that grows by items, the size of its fixed head and the size of each item. A
    /// change of the state must then keep the head and each item whole.
    const ITEMS: Option<(usize, usize)> = None;

    /// The number of lists of items in the space. Only [`Growing`] overrides it, with
    /// [`layout`](Self::layout) and [`from_layout`](Self::from_layout).
    const LISTS: usize = Self::ITEMS.is_some() as usize;

    /// Whether the space has [`WorldAligned`] parts. Only those and the spaces that contain them
    /// override it, with [`aligned_vectors`](Self::aligned_vectors).
    const ALIGNMENT: Alignment = Alignment::None;

    /// The number of degrees of freedom of `point`.
    fn dim<S: Number>(point: &Self::Point<S>) -> Self::Dim;

    /// Some point with `dim` degrees of freedom.
    fn origin<S: Number>(dim: Self::Dim) -> Self::Point<S>;

    /// Moves `point` by the tangent vector `step`: `point ← point ⊕ step`.
    fn plus<S: Number>(point: &mut Self::Point<S>, step: &[S]);

    /// Writes the tangent vector that leads from `from` to `to`: `step ← to ⊖ from`.
    fn minus<S: Number>(to: &Self::Point<S>, from: &Self::Point<S>, step: &mut [S]);

    /// Copies `from` into `to`, passing each stored number through `convert`.
    fn cast<A: Number, B: Number>(
        from: &Self::Point<A>,
        to: &mut Self::Point<B>,
        convert: impl Fn(A) -> B + Copy,
    );

    /// Reports, as `entry(row, column, value)`, the matrix that carries a covariance from `point`
    /// to `point ⊕ step`: the derivative of `(point ⊕ (step + ε)) ⊖ (point ⊕ step)` at `ε = 0`.
    /// Entries that are not reported are those of the identity.
    ///
    /// By default it is found by autodiff, or without that feature by central differences.
    fn transport<T: Float>(
        point: &Self::Point<T>,
        step: &[T],
        entry: &mut dyn FnMut(usize, usize, T),
    ) {
        if !Self::FLAT {
            let matrix = transport::derive::<T, Self>(point, step, transport::Argument::Step);
            transport::report(&matrix, entry);
        }
    }

    /// Reports, as `entry(row, column, value)`, the matrix that the covariance goes through when an
    /// update that was linearised at `point` moves the mean by `step`. By default that is the
    /// [`transport`](Self::transport), which iterated updates, mixtures and fusion always use.
    ///
    /// A [`LieGroup`](crate::LieGroup) with translations reports nothing, which means the identity.
    /// An invariant filter keeps its error unchanged, so that it gains no information in
    /// unobservable directions.
    #[inline]
    fn reset<T: Float>(point: &Self::Point<T>, step: &[T], entry: &mut dyn FnMut(usize, usize, T)) {
        Self::transport(point, step, entry);
    }

    /// Calls `each` for every world-aligned position or velocity in the point.
    fn aligned_vectors<S: Number>(_point: &Self::Point<S>, _each: &mut dyn FnMut(Aligned)) {}

    /// Writes the *chart* of `point`: one coordinate for each component, used to copy components
    /// from one state to another. By default it is `point ⊖ origin`.
    #[inline]
    fn to_chart<S: Number>(point: &Self::Point<S>, numbers: &mut [S]) {
        Self::minus(point, &Pooled(Self::origin(Self::dim(point))).0, numbers);
    }

    /// The point that has these numbers: the inverse of [`to_chart`](Self::to_chart).
    #[inline]
    fn from_chart<S: Number>(dim: Self::Dim, numbers: &[S]) -> Self::Point<S> {
        let mut point = Self::origin(dim);
        Self::plus(&mut point, numbers);
        point
    }

    /// How the components of `point` divide into a head and lists of items.
    #[inline]
    fn layout<S: Number>(point: &Self::Point<S>) -> Layout {
        let size = Self::dim(point).value();
        let Some((head, item)) = Self::ITEMS else { return Layout::new(size) };
        let len = size.saturating_sub(head) / item;
        Layout::new(head).followed_by(layout::List { item, len, space: None })
    }

    /// The point with this chart and this `layout`. It is [`from_chart`](Self::from_chart) for a
    /// space whose size alone does not give the lengths of its lists.
    #[inline]
    fn from_layout<S: Number>(layout: &Layout, numbers: &[S]) -> Self::Point<S> {
        Self::from_chart(Self::Dim::from_usize(layout.size()), numbers)
    }

    /// Reports, as [`transport`](Self::transport) does, the derivative of the chart of
    /// `point ⊕ ε` at `ε = 0`. `numbers` is the chart of `point`. A belief is printed through it.
    fn chart_jacobian<T: Float>(
        point: &Self::Point<T>,
        numbers: &[T],
        entry: &mut dyn FnMut(usize, usize, T),
    ) {
        if !Self::FLAT {
            let origin = Pooled(Self::origin(Self::dim(point)));
            transport::report(&transport_back::<T, Self>(&origin, numbers), entry);
        }
    }

    /// Whether `component` is the angle of a rotation in the plane. It then counts as an angle that
    /// the belief has marked.
    #[inline(always)]
    fn is_angle<S: Number>(_point: &Self::Point<S>, _component: usize) -> bool {
        false
    }

    /// Whether `component` is part of a rotation, in the plane or in space. A smoother then allows
    /// for a correction of more than half a turn.
    #[inline(always)]
    fn is_rotation<S: Number>(point: &Self::Point<S>, component: usize) -> bool {
        Self::is_angle(point, component)
    }

    /// Writes what a checkpoint calls the space, so that it cannot be loaded into one whose errors
    /// mean something else. A size is `vector`, a manifold lists its parts, and by default it is
    /// the name of the type.
    ///
    /// # Errors
    /// If `to` fails.
    fn write_name(to: &mut dyn fmt::Write) -> fmt::Result {
        let path = core::any::type_name::<Self>().split('<').next().unwrap_or_default();
        to.write_str(path.rsplit("::").next().unwrap_or_default())
    }

    /// [`plus`](Self::plus) to first order, for a `step` of dual numbers whose values are zero.
    #[doc(hidden)]
    #[inline(always)]
    fn plus_slightly<S: Number>(point: &mut Self::Point<S>, step: &[S]) {
        Self::plus(point, step);
    }

    /// [`minus`](Self::minus) to first order, for points of dual numbers with the same values.
    #[doc(hidden)]
    #[inline(always)]
    fn minus_slightly<S: Number>(to: &Self::Point<S>, from: &Self::Point<S>, step: &mut [S]) {
        Self::minus(to, from, step);
    }

    /// Gives each part of `to` the very numbers that it has in `from`, if all its components
    /// `stay`. A round trip through the chart would round them.
    #[doc(hidden)]
    fn keep_parts<S: Number>(
        from: &Self::Point<S>,
        to: &mut Self::Point<S>,
        stay: &dyn Fn(usize) -> bool,
    ) {
        let size = Self::dim(from).value();
        if size == Self::dim(to).value() && (0..size).all(stay) {
            to.clone_from(from);
        }
    }
}

/// A point of a [`Space`]. It lets the compiler infer the space from a value.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a state",
    note = "give a nalgebra vector such as `vector![0.0, 1.0]`, a rotation, or a `manifold!` struct"
)]
pub trait Point: Recycle + Debug + PartialEq + Send + Sync + 'static {
    /// The scalar type of the point's numbers.
    type Scalar: Number;
    /// The space that the point belongs to.
    type Space: Space<Point<Self::Scalar> = Self>;

    /// Itself, under the name that its space gives it.
    #[doc(hidden)]
    #[inline(always)]
    fn into_space(self) -> PointOf<Self::Scalar, Self::Space> {
        self
    }

    /// Itself, under the name that its space gives it.
    #[doc(hidden)]
    #[inline(always)]
    fn in_space(&self) -> &PointOf<Self::Scalar, Self::Space> {
        self
    }
}

/// The points of `X` with scalars `T`: for a size, its vectors.
pub type PointOf<T, X> = <X as Space>::Point<T>;

/// The number of degrees of freedom of `X`: for a size, itself.
pub type DimOf<X> = <X as Space>::Dim;

impl<T: Number, N: Size<Storage<T, U1> = S>, S: Buffer<T, N, U1>> Point
    for nalgebra::Matrix<T, N, U1, S>
{
    type Scalar = T;
    type Space = N;
}

impl<N: Size> Space for N {
    type Dim = N;
    type Point<S: Number> = Vector<S, N>;
    const FLAT: bool = true;

    #[inline(always)]
    fn dim<S: Number>(point: &Vector<S, N>) -> N {
        point.shape_generic().0
    }

    #[inline(always)]
    fn origin<S: Number>(dim: N) -> Vector<S, N> {
        nalgebra::Matrix::from_data(Buffer::filled(dim, U1, S::zero()))
    }

    #[inline(always)]
    fn plus<S: Number>(point: &mut Vector<S, N>, step: &[S]) {
        for (x, &step) in point.as_mut_slice().iter_mut().zip(step) {
            *x += step;
        }
    }

    #[inline(always)]
    fn minus<S: Number>(to: &Vector<S, N>, from: &Vector<S, N>, step: &mut [S]) {
        for ((step, &to), &from) in step.iter_mut().zip(to.as_slice()).zip(from.as_slice()) {
            *step = to - from;
        }
    }

    #[inline(always)]
    fn cast<A: Number, B: Number>(
        from: &Vector<A, N>,
        to: &mut Vector<B, N>,
        convert: impl Fn(A) -> B + Copy,
    ) {
        for (to, &from) in to.as_mut_slice().iter_mut().zip(from.as_slice()) {
            *to = convert(from);
        }
    }

    #[inline(always)]
    fn to_chart<S: Number>(point: &Vector<S, N>, numbers: &mut [S]) {
        numbers.copy_from_slice(point.as_slice());
    }

    #[inline(always)]
    fn from_chart<S: Number>(dim: N, numbers: &[S]) -> Vector<S, N> {
        let mut point = nalgebra::Matrix::from_data(N::Storage::<S, U1>::stale(dim, U1, S::zero()));
        point.as_mut_slice().copy_from_slice(numbers);
        point
    }

    fn write_name(to: &mut dyn fmt::Write) -> fmt::Result {
        to.write_str("vector")
    }
}

/// The name of `X` as a part of a larger space, where a vector's size matters too.
pub fn write_part<X: Space>(to: &mut dyn fmt::Write) -> fmt::Result {
    match X::Dim::FIXED.filter(|_| is_vector::<X>()) {
        Some(size) => write!(to, "U{size}"),
        None => X::write_name(to),
    }
}

/// `to ⊖ from`, with no wrapping of angles.
#[inline(always)]
pub fn difference<T: Number, X: Space>(to: &X::Point<T>, from: &X::Point<T>) -> Scratch<T, X::Dim> {
    let size = X::dim(from);
    let mut step = if is_vector::<X>() { pool::stale(size, U1) } else { pool::zeros(size, U1) };
    X::minus(to, from, step.as_mut_slice());
    step
}

/// `point ⊖ origin`: for a vector, itself. Their size sets the rounding of the point.
#[inline(always)]
pub fn coordinates<T: Number, X: Space>(point: &X::Point<T>) -> Scratch<T, X::Dim> {
    difference::<T, X>(point, &origin_like::<T, X>(point).0)
}

/// `point ⊕ step`, with no wrapping of angles.
#[inline(always)]
pub fn moved<T: Number, X: Space>(point: &X::Point<T>, step: &[T]) -> Pooled<X::Point<T>> {
    let mut point = pool::copy(point);
    X::plus(&mut point.0, step);
    point
}

/// Puts a model's output back on its manifold, by a step of zero. Rounding in a rotation's length
/// would otherwise build up from step to step, and scale every Jacobian.
#[inline(always)]
pub fn renormalize<T: Number, X: Space>(point: &mut X::Point<T>) {
    if !is_vector::<X>() {
        X::plus(point, pool::zeros(X::dim(point), U1).as_slice());
    }
}

/// Sets to zero the components of a vector that were not `read`.
#[inline(always)]
pub fn clear_unread<T: Float, X: Space>(point: &mut X::Point<T>, read: Mask<'_>) {
    if let (Mask::Observed(read), Some(vector)) =
        (read, (point as &mut dyn Any).downcast_mut::<Vector<T, X::Dim>>())
    {
        let unread = vector.as_mut_slice().iter_mut().zip(read).filter(|(_, read)| !**read);
        unread.for_each(|(value, _)| *value = T::zero());
    }
}

/// `point` with its numbers converted.
#[inline(always)]
pub fn converted<A: Number, B: Number, X: Space>(
    point: &X::Point<A>,
    convert: impl Fn(A) -> B + Copy,
) -> Pooled<X::Point<B>> {
    let mut result = Pooled(X::origin(X::dim(point)));
    X::cast(point, &mut result.0, convert);
    result
}

/// Overwrites `target` with `point`: if it is a vector, by [`kernel::assign`].
#[inline(always)]
pub fn assign<K: Isa, T: Float, X: Space>(
    isa: K,
    target: &mut Pooled<X::Point<T>>,
    point: Pooled<X::Point<T>>,
) {
    let to = (&mut target.0 as &mut dyn Any).downcast_mut::<Vector<T, X::Dim>>();
    match to.zip((&point.0 as &dyn Any).downcast_ref()) {
        Some((to, from)) => kernel::assign(isa, to, from),
        None => *target = point,
    }
}

/// Requires that a point is finite. On any manifold `x ⊖ x` is finite exactly when `x` is.
#[inline(always)]
pub fn check_finite<T: Float, X: Space>(
    quantity: &'static str,
    point: &X::Point<T>,
) -> Result<(), Error> {
    if const { X::Dim::FIXED.is_none() }
        && let Some(vector) = (point as &dyn Any).downcast_ref::<Vector<T, X::Dim>>()
    {
        return check::finite(quantity, vector.as_slice());
    }
    let numbers = match X::FLAT {
        true => coordinates::<T, X>(point),
        false => difference::<T, X>(point, point),
    };
    check::finite(quantity, numbers.as_slice())
}

/// As `check_finite`, in a step. An inlined one tests a vector where it is, in its registers.
#[inline(always)]
pub fn require_finite<K: Isa, T: Float, X: Space>(
    isa: K,
    quantity: &'static str,
    point: &X::Point<T>,
) -> Result<(), Failure<K>> {
    if const { K::INLINE }
        && let Some(vector) = (point as &dyn Any).downcast_ref::<Vector<T, X::Dim>>()
    {
        if kernel::is_finite(isa, vector) {
            return Ok(());
        }
        rarely!(K);
    }
    Ok(check_finite::<T, X>(quantity, point)?)
}

/// Requires that the output `y` of a function has the `size` of its noise.
#[inline(always)]
pub fn check_output<S: Number, Y: Space>(y: &Y::Point<S>, size: Y::Dim) -> Result<(), Error> {
    check::size("the model's output, which goes with its noise,", size.value(), Y::dim(y).value())
}
