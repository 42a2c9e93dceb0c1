//! Reads and writes the primitive types of Kafka's protocol.

/// Bytes that are read from the front. Each method gives `None` if they end too soon.
#[derive(Clone, Copy, Debug)]
pub(crate) struct WireReader<'a>(pub &'a [u8]);

/// Bytes to be sent.
#[derive(Default)]
pub(crate) struct WireWriter(pub Vec<u8>);

macro_rules! integers {
    ($($name:ident),*) => {$(
        impl WireReader<'_> {
            #[inline]
            pub fn $name(&mut self) -> Option<$name> {
                let (bytes, rest) = self.0.split_first_chunk()?;
                self.0 = rest;
                Some($name::from_be_bytes(*bytes))
            }
        }

        impl WireWriter {
            pub fn $name(&mut self, value: $name) -> &mut Self {
                self.0.extend(value.to_be_bytes());
                self
            }
        }
    )*};
}
integers!(i8, i16, i32, i64);

impl<'a> WireReader<'a> {
    #[inline]
    pub fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    /// A string after its length. Null reads as empty, here and in `bytes` and `array`.
    pub fn text(&mut self) -> Option<&'a [u8]> {
        let len = self.i16()?;
        self.take(len.max(0) as usize)
    }

    pub fn bytes(&mut self) -> Option<&'a [u8]> {
        let len = self.i32()?;
        self.take(len.max(0) as usize)
    }

    pub fn array<T>(&mut self, mut item: impl FnMut(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        (0..self.i32()?).map(|_| item(self)).collect()
    }

    #[inline]
    pub fn varint(&mut self) -> Option<i64> {
        let mut zigzag = 0;
        for shift in (0..u64::BITS).step_by(7) {
            let byte = *self.0.split_off_first()?;
            zigzag |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some((zigzag >> 1).cast_signed() ^ -(zigzag & 1).cast_signed());
            }
        }
        None
    }

    /// Bytes after their length as a varint. The inner `None` is null.
    #[inline(always)]
    pub fn varbytes(&mut self) -> Option<Option<&'a [u8]>> {
        match usize::try_from(self.varint()?) {
            Ok(len) => self.take(len).map(Some),
            Err(_) => Some(None),
        }
    }
}

impl WireWriter {
    pub fn text(&mut self, text: &str) -> &mut Self {
        self.i16(text.len() as i16).0.extend(text.as_bytes());
        self
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.i32(bytes.len() as i32).0.extend(bytes);
        self
    }
}
