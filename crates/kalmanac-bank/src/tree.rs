//! A k-d tree of one frame's detections. It is stored implicitly in one array, where each range has
//! its median in the middle.

use kalmanac_core::Float;
use kalmanac_core::nalgebra::SVector;

/// A range this short is searched from end to end.
const LEAF: usize = 8;

#[derive(Clone, Copy)]
struct Node<const M: usize> {
    point: SVector<f64, M>,
    index: usize,
    /// The axis that it splits, if it is a median.
    axis: usize,
}

pub struct Tree<const M: usize>(Vec<Node<M>>);

impl<const M: usize> Tree<M> {
    /// A tree of the finite `points`, arranged for searches by boxes of about this `shape`.
    pub fn new<T: Float>(points: &[SVector<T, M>], shape: SVector<f64, M>) -> Self {
        let node = |(index, point): (usize, &SVector<T, M>)| {
            let point = point.map(T::to_f64);
            point.iter().all(|x| x.is_finite()).then_some(Node { point, index, axis: 0 })
        };
        let mut nodes = Vec::from_iter(points.iter().enumerate().filter_map(node));
        arrange(&mut nodes, &shape);
        Self(nodes)
    }

    /// Calls `found` with the index of each point within `reach` of `centre`, and of a few others.
    pub fn search(
        &self,
        centre: &SVector<f64, M>,
        reach: &SVector<f64, M>,
        found: &mut impl FnMut(usize),
    ) {
        search(&self.0, centre, reach, found);
    }
}

fn is_leaf<const M: usize>(nodes: &[Node<M>]) -> bool {
    nodes.len() <= LEAF || M == 0
}

/// Splits along the axis whose extent is the most search boxes wide, so that units do not matter.
fn arrange<const M: usize>(nodes: &mut [Node<M>], shape: &SVector<f64, M>) {
    if is_leaf(nodes) {
        return;
    }
    let corners = (nodes[0].point, nodes[0].point);
    let (low, high) = nodes.iter().fold(corners, |(low, high), node| {
        (low.zip_map(&node.point, f64::min), high.zip_map(&node.point, f64::max))
    });
    let spans = (high - low).zip_map(shape, |span, size| (span / size).max(0.0));
    let axis = (0..M).max_by(|&a, &b| spans[a].total_cmp(&spans[b])).unwrap_or(0);
    let order = |a: &Node<M>, b: &Node<M>| a.point[axis].total_cmp(&b.point[axis]);
    let (below, median, above) = nodes.select_nth_unstable_by(nodes.len() / 2, order);
    median.axis = axis;
    arrange(below, shape);
    arrange(above, shape);
}

fn search<const M: usize>(
    nodes: &[Node<M>],
    centre: &SVector<f64, M>,
    reach: &SVector<f64, M>,
    found: &mut impl FnMut(usize),
) {
    if is_leaf(nodes) {
        return nodes.iter().for_each(|node| found(node.index));
    }
    let middle = nodes.len() / 2;
    let Node { point, index, axis } = nodes[middle];
    let offset = point[axis] - centre[axis];
    if offset >= -reach[axis] {
        search(&nodes[..middle], centre, reach, found);
    }
    if offset.abs() <= reach[axis] {
        found(index);
    }
    if offset <= reach[axis] {
        search(&nodes[middle + 1..], centre, reach, found);
    }
}
