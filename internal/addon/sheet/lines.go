// Package sheet reads lists and CSV files as people, Windows and spreadsheets save
// them. It reads no further than it must, so its input may be a pipe. Where it would
// have to guess, its error names the line and the flag that sets a field of [Format].
package sheet

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// MaxLine is the limit, in bytes, on a line or a row.
const MaxLine = 1 << 20

// Format is what a file may not say about itself.
type Format struct {
	// Encoding (--encoding) is for a file without a byte-order mark. The default is UTF-8.
	Encoding string
	// Delimiter (--delimiter) is one character, or "tab". The default is the header's.
	Delimiter string
	// Skip (--skip) is how many lines at the top are passed over.
	Skip int
}

// lines cuts a stream into lines of text.
type lines struct {
	*bufio.Scanner
	// number is that of the last line read, and windows means that it ended in CRLF.
	number  int
	windows bool
	// decoded means that the stream is not UTF-8.
	decoded bool
	// end is what ends a line, or zero until the first line has shown that.
	end byte
}

func newLines(r io.Reader, name string) (*lines, error) {
	enc := unicode.UTF8
	if name != "" {
		var err error
		if enc, err = htmlindex.Get(name); err != nil {
			return nil, fmt.Errorf("--encoding %q is not known; try utf-8, utf-16le, windows-1252 or shift_jis", name)
		}
	}
	buffered := bufio.NewReader(r)
	if marked := markedEncoding(buffered); marked != nil {
		enc = marked
	}
	l := &lines{decoded: enc != unicode.UTF8}
	if r = buffered; l.decoded {
		r = enc.NewDecoder().Reader(r)
	}
	l.Scanner = scanner(r, l.split)
	return l, nil
}

func scanner(r io.Reader, split bufio.SplitFunc) *bufio.Scanner {
	s := bufio.NewScanner(r)
	s.Buffer(make([]byte, 64<<10), MaxLine+len("\r\n"))
	s.Split(func(data []byte, atEOF bool) (int, []byte, error) {
		// A scanner would hand over the part of a line that came before a failure.
		return split(data, atEOF && s.Err() == nil)
	})
	return s
}

// markedEncoding returns the encoding that a byte-order mark names, or nil.
func markedEncoding(r *bufio.Reader) encoding.Encoding {
	starts := func(mark string) bool {
		for i := range len(mark) {
			if head, err := r.Peek(i + 1); err != nil || head[i] != mark[i] {
				return false
			}
		}
		return true
	}
	switch {
	case starts("\xef\xbb\xbf"):
		return unicode.UTF8
	case starts("\xff\xfe\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case starts("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case starts("\xff\xfe"):
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case starts("\xfe\xff"):
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	default:
		return nil
	}
}

// split takes CR for the end of a line only in a file that shows no LF.
func (l *lines) split(data []byte, atEOF bool) (int, []byte, error) {
	if l.end == 0 {
		switch {
		case bytes.IndexByte(data, '\n') >= 0:
			l.end = '\n'
		case atEOF || len(data) >= MaxLine:
			l.end = '\r'
		default:
			return 0, nil, nil
		}
	}
	return cut(data, l.end, atEOF)
}

func cut(data []byte, end byte, atEOF bool) (int, []byte, error) {
	if i := bytes.IndexByte(data, end); i >= 0 {
		return i + 1, data[:i], nil
	}
	if atEOF && len(data) > 0 {
		return len(data), data, nil
	}
	return 0, nil, nil
}

// next returns a line without its end, or io.EOF.
func (l *lines) next() (string, error) {
	l.number++
	if !l.Scan() {
		return "", scanError(l.Scanner, l.number)
	}
	// Files that were joined have a mark each, and DOS ended a file with Ctrl-Z.
	line := strings.TrimSuffix(strings.TrimLeft(l.Text(), "\ufeff"), "\x1a")
	switch l.windows = strings.HasSuffix(line, "\r"); {
	case strings.Contains(line, "\x00"):
		return "", fmt.Errorf("line %d %w; if the file is UTF-16, use --encoding utf-16le", l.number, ErrNUL)
	case l.decoded && strings.ContainsRune(line, utf8.RuneError): // A decoder puts that for what it cannot read.
		return "", fmt.Errorf("line %d is damaged, or has another encoding than the file; save the file again as UTF-8", l.number)
	}
	return strings.TrimRight(line, "\r"), nil
}

// ErrNUL is wrapped by the error of a line that is not text.
var ErrNUL = errors.New("has a NUL byte")

func scanError(s *bufio.Scanner, line int) error {
	switch err := s.Err(); {
	case err == nil:
		return io.EOF
	case errors.Is(err, bufio.ErrTooLong):
		return fmt.Errorf("line %d is over the limit of %d MiB", line, MaxLine>>20)
	default:
		return err
	}
}

func (l *lines) notUTF8() error {
	return fmt.Errorf("line %d is not UTF-8; save the file as UTF-8, or name its encoding, as in --encoding windows-1252", l.number)
}

// List reads one item from each line that is not blank.
type List struct {
	lines *lines
	skip  int
	// raw means that items end in NUL, and are any other bytes.
	raw bool
}

// NewList returns a reader of lines. An item keeps its spaces. It may be any bytes, as
// a file's name may, unless its CRLF shows that it was saved on Windows.
func NewList(r io.Reader, f Format) (*List, error) {
	l, err := newLines(r, f.Encoding)
	return &List{lines: l, skip: f.Skip}, err
}

// NewNULList returns a reader of items that end in NUL, as find -print0 writes them.
// Only empty ones are passed over.
func NewNULList(r io.Reader) *List {
	s := scanner(r, func(data []byte, atEOF bool) (int, []byte, error) { return cut(data, 0, atEOF) })
	return &List{lines: &lines{Scanner: s}, raw: true}
}

// Read returns the next item, or io.EOF.
func (l *List) Read() (string, error) {
	for l.raw {
		if l.lines.number++; !l.lines.Scan() {
			return "", scanError(l.lines.Scanner, l.lines.number)
		}
		if item := l.lines.Text(); item != "" {
			return item, nil
		}
	}
	for {
		line, err := l.lines.next()
		switch {
		case err != nil:
			return "", err
		case l.lines.number <= l.skip || strings.TrimSpace(line) == "":
		case l.lines.windows && !utf8.ValidString(line):
			return "", l.lines.notUTF8()
		default:
			return line, nil
		}
	}
}
