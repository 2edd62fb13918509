//! The two directions of traffic, and a pair that holds one value for each direction.

use std::ops::{Index, IndexMut};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Direction {
    In,
    Out,
}

impl Direction {
    pub const BOTH: [Direction; 2] = [Direction::In, Direction::Out];
    /// The values of a connector's TYPE.
    pub const TYPES: [(&str, Direction); 2] =
        [("INCOMING", Direction::In), ("OUTGOING", Direction::Out)];

    pub fn keyword(self) -> &'static str {
        ["THROTTLE_IN", "THROTTLE_OUT"][self as usize]
    }

    pub fn word(self) -> &'static str {
        ["in", "out"][self as usize]
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct PerDirection<T>(pub [T; 2]);

impl<T> PerDirection<T> {
    pub fn from_fn(make: impl FnMut(Direction) -> T) -> Self {
        PerDirection(Direction::BOTH.map(make))
    }
}

impl<T> Index<Direction> for PerDirection<T> {
    type Output = T;
    fn index(&self, direction: Direction) -> &T {
        &self.0[direction as usize]
    }
}

impl<T> IndexMut<Direction> for PerDirection<T> {
    fn index_mut(&mut self, direction: Direction) -> &mut T {
        &mut self.0[direction as usize]
    }
}
