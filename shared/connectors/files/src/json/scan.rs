//! Takes JSON text and finds where a value ends, by following only its brackets and strings.

#[derive(Default)]
pub(super) struct Scanner {
    pub depth: usize,
    in_string: bool,
    is_escaped: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum End {
    At(usize),
    /// The value does not end within the input.
    Incomplete,
    TooDeep,
}

impl Scanner {
    /// Reads on to the end of the outermost value. The end is after at least one byte, whatever the input.
    pub fn end(&mut self, input: &[u8], max_depth: usize) -> End {
        for (at, &byte) in input.iter().enumerate() {
            match byte {
                _ if std::mem::take(&mut self.is_escaped) => continue,
                b'\\' if self.in_string => self.is_escaped = true,
                b'"' => self.in_string = !self.in_string,
                _ if self.in_string => continue,
                b',' | b']' | b'}' | b'\n' if self.depth == 0 => return End::At(at.max(1)),
                b'{' | b'[' if self.depth == max_depth => return End::TooDeep,
                b'{' | b'[' => self.depth += 1,
                b'}' | b']' => self.depth -= 1,
                _ => continue,
            }
            if self.depth == 0 && !self.in_string {
                return End::At(at + 1);
            }
        }
        End::Incomplete
    }

    /// Tracks the brackets and strings in all of `input`, without stopping at the end of a value.
    pub fn pass(&mut self, mut input: &[u8]) {
        while let End::At(end) = self.end(input, usize::MAX) {
            input = &input[end..];
        }
    }
}
