use std::io::{self, Read};

use crate::container::Stream;

/// A stream, of which more than any row may have can always be seen at once.
pub(crate) struct Window {
    input: Stream,
    buffer: Vec<u8>,
    start: usize,
    reach: usize,
    at_end: bool,
}

impl Window {
    pub fn new(input: Stream, reach: usize) -> Self {
        Self { input, buffer: Vec::new(), start: 0, reach, at_end: false }
    }

    pub fn over(bytes: &[u8], reach: usize) -> Self {
        Self { buffer: bytes.to_vec(), at_end: true, ..Self::new(Box::new(io::empty()), reach) }
    }

    /// What is still to be read: all of it, or more than `reach`.
    #[inline]
    pub fn ahead(&mut self) -> io::Result<&[u8]> {
        if !self.at_end && self.buffer.len() - self.start <= self.reach {
            self.refill()?;
        }
        Ok(&self.buffer[self.start..])
    }

    #[cold]
    fn refill(&mut self) -> io::Result<()> {
        self.buffer.drain(..self.start);
        self.start = 0;
        let wanted = self.reach + (1 << 20);
        self.at_end = self.input.by_ref().take(wanted as u64).read_to_end(&mut self.buffer)? < wanted;
        Ok(())
    }

    /// Moves on over bytes that [`ahead`](Self::ahead) has shown, and returns them.
    pub fn take(&mut self, count: usize) -> &[u8] {
        self.start += count;
        &self.buffer[self.start - count..self.start]
    }
}
