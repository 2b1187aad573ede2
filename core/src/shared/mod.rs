//! Values that all connections read in place, from one copy in shared memory.

mod arena;
mod image;

pub use arena::{Arena, Pinned};
pub use image::{Array, Image, ImageReader, InPlace};
