//! Lays a value's arrays out as words, so that another process can use them without copying or decoding.

use bytemuck::Pod;
use std::any::Any;
use std::borrow::Cow;
use std::fmt;
use std::ops::Deref;
use std::rc::Rc;

/// A value that consists of a few large arrays.
pub trait InPlace: Sized + 'static {
    fn write<'a>(&'a self, image: &mut Image<'a>);
    /// Reads what [`Self::write`] has written, in the same order. Its time does not depend on the arrays' lengths.
    fn view(image: &mut ImageReader) -> Option<Self>;

    fn image(&self) -> Image<'_> {
        let mut image = Image::default();
        self.write(&mut image);
        image
    }
}

/// An array that is either this process's own, or lies in an image.
#[derive(Clone, Default)]
pub struct Array<T: Pod> {
    items: Cow<'static, [T]>,
    /// Borrowed items stay valid only while this lives, so they are never lent for longer than `self`.
    _lease: Option<Rc<dyn Any>>,
}

impl<T: Pod> Array<T> {
    /// Copies the items first if they lie in an image.
    pub fn to_mut(&mut self) -> &mut Vec<T> {
        self.items.to_mut()
    }
}

impl<T: Pod> Deref for Array<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        &self.items
    }
}

impl<T: Pod> From<Vec<T>> for Array<T> {
    fn from(items: Vec<T>) -> Self {
        Self { items: Cow::Owned(items), _lease: None }
    }
}

impl<T: Pod> FromIterator<T> for Array<T> {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        Vec::from_iter(items).into()
    }
}

impl<T: Pod + PartialEq> PartialEq for Array<T> {
    fn eq(&self, other: &Self) -> bool {
        self.items == other.items
    }
}

impl<T: Pod + Eq> Eq for Array<T> {}

impl<T: Pod + fmt::Debug> fmt::Debug for Array<T> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.items.fmt(formatter)
    }
}

impl<T: Pod> InPlace for Array<T> {
    fn write<'a>(&'a self, image: &mut Image<'a>) {
        let bytes = bytemuck::cast_slice(&self.items);
        image.0.push((bytes.len() as u64, bytes));
    }

    fn view(image: &mut ImageReader) -> Option<Self> {
        let length = usize::try_from(image.number()?).ok()?;
        let words = image.words.split_off(..length.div_ceil(8))?;
        let items = bytemuck::try_cast_slice(&bytemuck::cast_slice::<u64, u8>(words)[..length]).ok()?;
        Some(Self { items: Cow::Borrowed(items), _lease: Some(Rc::clone(&image.lease)) })
    }
}

/// A value on its way into shared memory: numbers, each with the bytes that follow it.
#[derive(Default)]
pub struct Image<'a>(Vec<(u64, &'a [u8])>);

impl Image<'_> {
    pub fn number(&mut self, number: u64) {
        self.0.push((number, &[]));
    }

    /// How many [`Self::words`] there are.
    pub fn length(&self) -> usize {
        self.0.iter().map(|(_, bytes)| 1 + bytes.len().div_ceil(8)).sum()
    }

    pub fn words(&self) -> impl Iterator<Item = u64> {
        self.0.iter().flat_map(|&(number, bytes)| {
            let (whole, rest) = bytes.as_chunks::<8>();
            let padded = (!rest.is_empty()).then(|| std::array::from_fn(|at| rest.get(at).copied().unwrap_or(0)));
            [number].into_iter().chain(whole.iter().copied().chain(padded).map(u64::from_ne_bytes))
        })
    }
}

pub struct ImageReader {
    words: &'static [u64],
    lease: Rc<dyn Any>,
}

impl ImageReader {
    /// The `words` are used only while a clone of `lease` lives.
    pub fn new(words: &'static [u64], lease: Rc<dyn Any>) -> Self {
        Self { words, lease }
    }

    pub fn number(&mut self) -> Option<u64> {
        self.words.split_off_first().copied()
    }
}
