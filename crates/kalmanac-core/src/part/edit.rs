//! An *edit*: a new state made of components of the old one and the outputs of a linearised model.

use core::ops::Range;

use kalmanac_math::kernel::{self, Shared};
use kalmanac_math::pool::{self, Pooled, Scratch};
use kalmanac_math::{Float, Matrix, Size, Vector};
use nalgebra::{Dim, U1};

use super::listed;
use crate::belief::{Belief, BeliefParts, Change, Dispatch, Form};
use crate::check;
use crate::error::Error;
use crate::integral::{Joint, Linearization, OwnedJoint};
use crate::model::{Noise, NoiseParts, Remainder};
use crate::space::{Angles, Layout, Space, gathered, goes_round, is_vector, layout_of};
use crate::step::Steps;

/// The largest number of states that a belief can have. A covariance of that size takes 20 GB in
/// `f64`.
pub const MAX_STATES: usize = check::MAX_SIDE;

/// Component `i` of the new state, which is in `Z`, is entry `sources[i]` of `[x; y]`, where `x` is
/// the old state and `y - μ = A (x - m)[inputs] + e + w` has `M` components.
///
/// Moving, appending, cloning, dropping, resetting and joining differ only in these.
#[derive(Clone, Debug)]
pub struct Edit<'a, T: Float, Z: Space, K: Size, M: Size> {
    pub(super) mean: Pooled<Z::Point<T>>,
    pub(super) angles: Angles<Z::Dim>,
    pub(super) sources: Scratch<usize, Z::Dim>,
    /// The components that the old state did not have.
    pub(super) added: Range<usize>,
    pub(super) inputs: Scratch<usize, K>,
    jacobian: Scratch<T, M, K>,
    remainder: Option<Remainder<T, M>>,
    noise: Option<&'a Noise<T, M>>,
}

/// What an [`Edit`] brings in: `y`, a point of `Y`.
pub struct Outputs<'a, 'b, T: Float, X: Space, Y: Space> {
    /// The components that it is computed from, which make a point of `X`.
    pub inputs: Scratch<usize, X::Dim>,
    pub line: Linearization<T, X, Y>,
    pub noise: Option<&'a Noise<T, Y::Dim>>,
    pub angles: &'b Angles<Y::Dim>,
}

impl<'a, T: Float, Y: Space> Outputs<'a, 'a, T, U1, Y> {
    /// Outputs that are as in `belief`, and depend on no state.
    pub fn independent<F: Form>(belief: &'a Belief<T, Y, F>) -> Result<Self, Error> {
        let (remainder, jacobian) = (Some(belief.as_remainder()?), pool::zeros(belief.size(), U1));
        let line = Linearization { mean: belief.mean.clone(), jacobian, remainder };
        Ok(Self { inputs: pool::zeros(U1, U1), line, noise: None, angles: &belief.angles })
    }
}

impl<T: Float> Outputs<'static, 'static, T, U1, U1> {
    /// For an edit that brings nothing in.
    pub fn none() -> Self {
        let (mean, jacobian) = (pool::zeros(U1, U1), pool::zeros(U1, U1));
        let line = Linearization { mean, jacobian, remainder: None };
        Self { inputs: pool::zeros(U1, U1), line, noise: None, angles: const { &Angles::NONE } }
    }
}

/// The sources of a state of `size` components, unless that is too many.
pub fn sources<N: Size>(
    size: usize,
    source: impl Fn(usize) -> usize,
) -> Result<Scratch<usize, N>, Error> {
    check::range("the number of states", size as f64, size > 0, "at least 1")?;
    check::at_most("the number of states", size, MAX_STATES)?;
    check::size("the new state", N::FIXED.unwrap_or(size), size)?;
    let mut sources = pool::stale(N::from_usize(size), U1);
    sources.as_mut_slice().iter_mut().enumerate().for_each(|(i, place)| *place = source(i));
    Ok(sources)
}

impl<T: Float, Z: Space> Edit<'static, T, Z, U1, U1> {
    /// The edit that changes nothing.
    pub fn none<F: Form>(belief: &Belief<T, Z, F>) -> Result<Self, Error> {
        Self::picking(belief, replaced(belief.size(), &[]))
    }

    /// Old components alone.
    pub(super) fn picking<X: Space, F: Form>(
        belief: &Belief<T, X, F>,
        sources: Scratch<usize, Z::Dim>,
    ) -> Result<Self, Error> {
        let layout = layout_of::<T, X, Z>(belief.mean(), &sources)?;
        Edit::new(belief, (sources, &layout), Outputs::none())
    }
}

impl<T: Float, Z: Space> Edit<'static, T, Z, Z::Dim, Z::Dim> {
    /// The state with independent noise added to the `chosen` components, whose covariance is
    /// `share` times theirs.
    pub(super) fn inflating<F: Form>(
        belief: &Belief<T, Z, F>,
        chosen: &Vector<bool, Z::Dim>,
        share: T,
    ) -> Result<Self, Error> {
        // A fixed size has no type for fewer components, so the others go along with no noise.
        let (n, is_taken) = (belief.size(), |&i: &usize| chosen[i] || Z::Dim::FIXED.is_some());
        let inputs = listed::<_, Z::Dim>((0..n.value()).filter(is_taken), n)?;
        let part = belief.errors().part::<Z::Dim>(&inputs)?;
        let Remainder { matrix, factored } = part.as_remainder()?;
        let variances = part.variances();
        let inflated =
            |j: usize| variances[j] * if chosen[inputs[j]] { share + T::one() } else { T::one() };
        check::finite(
            "the inflated variance",
            pool::tabulate(part.size(), U1, |j, _| inflated(j)).as_slice(),
        )?;
        let scale = if factored { kernel::root(share) } else { share };
        let mut noise =
            Remainder { matrix: kernel::scale_columns(Shared, &matrix, |_| scale), factored };
        (0..inputs.nrows()).filter(|&j| !chosen[inputs[j]]).for_each(|j| noise.clear(j));
        Ok(Self {
            mean: belief.mean.clone(),
            angles: belief.angles.clone(),
            sources: replaced(n, inputs.as_slice()),
            added: 0..0,
            jacobian: pool::diagonal(part.size(), |_| T::one()),
            inputs,
            remainder: Some(noise),
            noise: None,
        })
    }
}

/// The sources of a state of this size that has the outputs in these `places`.
fn replaced<N: Size>(size: N, places: &[usize]) -> Scratch<usize, N> {
    let mut sources = pool::stale(size, U1);
    sources.as_mut_slice().iter_mut().zip(0..).for_each(|(source, i)| *source = i);
    places.iter().zip(size.value()..).for_each(|(&place, output)| sources[place] = output);
    sources
}

impl<'a, T: Float, Z: Space, K: Size, M: Size> Edit<'a, T, Z, K, M> {
    pub(crate) fn new<X: Space, F: Form, P: Space<Dim = K>, Y: Space<Dim = M>>(
        belief: &Belief<T, X, F>,
        (sources, layout): (Scratch<usize, Z::Dim>, &Layout),
        Outputs { inputs, line, noise, angles }: Outputs<'a, '_, T, P, Y>,
    ) -> Result<Self, Error> {
        let (n, size) = (belief.size().value(), sources.shape_generic().0);
        let mut mean = gathered::<T, X, Y, Z>((belief.mean(), &line.mean), (&sources, layout))?;
        // A rotation in the plane that becomes a plain number is an angle from then on.
        let changes_space = core::any::TypeId::of::<X>() != core::any::TypeId::of::<Z>();
        let is_angle = |i: usize| {
            let (is_marked, turns) = match sources[i].checked_sub(n) {
                Some(j) => (angles.is_marked(j), goes_round::<T, Y>(&line.mean, j)),
                None => (
                    belief.angles.is_marked(sources[i]),
                    changes_space && goes_round::<T, X>(belief.mean(), sources[i]),
                ),
            };
            is_marked || turns && !goes_round::<T, Z>(&mean, i)
        };
        let is_plain = is_vector::<X>() && is_vector::<Y>();
        let angles = match is_plain && belief.angles.flags().or(angles.flags()).is_none() {
            true => Angles::NONE,
            false => Angles::of(size, is_angle),
        };
        angles.normalize::<T, Z>(&mut mean.0);
        let Linearization { jacobian, remainder, .. } = line;
        let edit = Self { mean, angles, sources, added: 0..0, inputs, jacobian, remainder, noise };
        edit.check_weights(belief)?;
        Ok(edit)
    }

    /// The state with the outputs in these `places`.
    pub(crate) fn replacing<F: Form, P: Space<Dim = K>, Y: Space<Dim = M>>(
        belief: &Belief<T, Z, F>,
        places: &[usize],
        outputs: Outputs<'a, '_, T, P, Y>,
    ) -> Result<Self, Error> {
        let (sources, layout) = (replaced(belief.size(), places), Z::layout(belief.mean()));
        let mut edit = Self::new(belief, (sources, &layout), outputs)?;
        for &place in places.iter().filter(|&&place| belief.angles.is_marked(place)) {
            if !edit.angles.is_marked(place) {
                edit.angles.insert(belief.size(), place)?;
                edit.angles.normalize::<T, Z>(&mut edit.mean.0);
            }
        }
        Ok(edit)
    }

    /// The linearised model, with respect to the inputs alone.
    pub(super) fn joint(&self) -> Joint<'_, T, K, M> {
        Joint {
            remainder: self.remainder.as_ref(),
            noise: self.noise,
            ..Joint::linear(&self.jacobian)
        }
    }

    /// Whether sigma points with a negative weight have left `e + w` a negative variance.
    pub fn is_improper<X: Space, F: Form>(&self, belief: &Belief<T, X, F>) -> bool {
        self.joint().may_be_improper() && {
            let variances = belief.variances();
            let deviation = |j: usize| kernel::root(variances[self.inputs[j]]);
            self.joint().is_improper(&pool::diagonal(self.inputs.shape_generic().0, deviation))
        }
    }

    /// Requires that the whole new state has a valid covariance. With a negative weight, that can
    /// fail even though the outputs alone have one.
    fn check_weights<X: Space, F: Form>(&self, belief: &Belief<T, X, F>) -> Result<(), Error> {
        if self.is_improper(belief) {
            let whole = self.whole(belief.size())?;
            whole.joint().improper_root(&F::factor(Shared, &belief.uncertainty)?.0).transpose()?;
        }
        Ok(())
    }

    /// The new belief.
    pub(super) fn applied<X: Space, F: Form>(
        &self,
        belief: &Belief<T, X, F>,
    ) -> Result<Belief<T, Z, F>, Error> {
        let Change { shift, uncertainty, aside } = match self.quickly(belief)? {
            Some(uncertainty) => Change::to(uncertainty),
            None => {
                let whole = self.whole(belief.size())?;
                F::dispatch_time_update(Shared, &belief.uncertainty, &belief.aside, whole.joint())?
            }
        };
        let mut next =
            Belief::<T, Z, F>::from_parts(self.mean.clone(), uncertainty, self.angles.clone());
        next.aside = aside;
        if shift.is_some() {
            let change =
                Change { shift, uncertainty: next.uncertainty.clone(), aside: next.aside.clone() };
            next.commit(next.placed(Shared, &self.mean, change)?);
        }
        Ok(next)
    }

    /// The size of the new state.
    pub fn size(&self) -> Z::Dim {
        self.sources.shape_generic().0
    }

    /// Which of so many old `states` has become `component`, unless that is new. One that is moved
    /// forward or reset is still the same state, and a copy is not.
    pub fn origin(&self, component: usize, states: usize) -> Option<usize> {
        let source = self.sources[component];
        (!self.added.contains(&component)).then_some(if source < states {
            source
        } else {
            component
        })
    }

    /// The edit as one motion of all the `states`, which any form can take.
    pub fn whole<N: Size>(&self, states: N) -> Result<OwnedJoint<T, N, Z::Dim>, Error> {
        let (n, size) = (states.value(), self.size());
        let (jacobian, output) = (kernel::transpose(&self.transposed(states)), |i: usize| {
            self.sources[i].checked_sub(n)
        });
        let as_root = |root: &Matrix<T, M, M>| kernel::triangular(self.rows_of(n, root));
        let as_covariance = |covariance: &Matrix<T, M, M>| {
            let entry = |(i, j)| kernel::entry_of(covariance, i, j);
            pool::tabulate(size, size, |i, j| output(i).zip(output(j)).map_or(T::zero(), entry))
        };
        let noise = self.noise.map_or_else(
            || Noise::zero(size),
            |noise| {
                let [covariance, factor] = noise.parts();
                Noise::from_parts(as_covariance(&covariance), as_root(&factor))
            },
        );
        let remainder = self.remainder.as_ref().map(|&Remainder { ref matrix, factored }| {
            let matrix = if factored { as_root(matrix) } else { as_covariance(matrix) };
            Remainder { matrix, factored }
        });
        Ok(OwnedJoint { jacobian, remainder, noise: Some(noise) })
    }

    /// The transpose of the Jacobian of that motion.
    pub fn transposed<N: Size>(&self, states: N) -> Scratch<T, N, Z::Dim> {
        let mut transposed = pool::zeros(states, self.size());
        for (i, &source) in self.sources.iter().enumerate() {
            let Some(output) = source.checked_sub(states.value()) else {
                transposed[(source, i)] = T::one();
                continue;
            };
            for (j, &input) in self.inputs.iter().enumerate() {
                transposed[(input, i)] = self.jacobian[(output, j)];
            }
        }
        transposed
    }

    /// Where each of so many old `states` is in the new one, if it is there.
    #[cfg(feature = "alloc")]
    pub fn places(&self, states: usize) -> alloc::vec::Vec<Option<usize>> {
        let mut places = alloc::vec![None; states];
        let kept = self.sources.iter().zip(0..).filter(|&(&source, _)| source < states);
        kept.for_each(|(&source, i)| places[source] = Some(i));
        places
    }

    /// A copy at a run-time type `S`, which borrows nothing. It must not be
    /// [improper](Self::is_improper).
    pub fn detached<S: Size>(&self) -> Edit<'static, T, Z, S, S> {
        let (mut inputs, joint) =
            (pool::stale(S::from_usize(self.inputs.nrows()), U1), self.joint());
        inputs.as_mut_slice().copy_from_slice(self.inputs.as_slice());
        let matrix = pool::resized(&joint.unexplained_root(Shared).0);
        Edit {
            mean: self.mean.clone(),
            angles: self.angles.clone(),
            sources: self.sources.clone(),
            added: self.added.clone(),
            inputs,
            jacobian: pool::resized(&self.jacobian.0),
            remainder: Some(Remainder { matrix, factored: true }),
            noise: None,
        }
    }

    /// The rows of `matrix` in the places of the outputs, and zeros in those of the `n` old states.
    pub(super) fn rows_of<C: Size>(
        &self,
        n: usize,
        matrix: &Matrix<T, M, C>,
    ) -> Scratch<T, Z::Dim, C> {
        pool::tabulate(self.size(), matrix.shape_generic().1, |i, j| {
            self.sources[i].checked_sub(n).map_or(T::zero(), |row| matrix[(row, j)])
        })
    }

    /// The new mean.
    pub fn mean(&self) -> &Z::Point<T> {
        &self.mean
    }

    /// A copy of `belief` that is marked with the new angles, for the steps that pass marks on.
    pub fn marking<F: Form>(&self, belief: &Belief<T, Z, F>) -> Belief<T, Z, F> {
        Belief { angles: self.angles.clone(), ..belief.clone() }
    }
}
