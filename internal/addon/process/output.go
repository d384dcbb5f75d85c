package process

import (
	"bytes"
	"errors"
	"io/fs"
	"os/exec"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Tail keeps the last Limit bytes that are written to it.
type Tail struct {
	Limit int
	kept  []byte
	total int64
}

func (t *Tail) Write(p []byte) (int, error) {
	if t.kept, t.total = append(t.kept, p...), t.total+int64(len(p)); len(t.kept) > 2*t.Limit {
		t.kept = t.kept[:copy(t.kept, t.kept[len(t.kept)-t.Limit:])]
	}
	return len(p), nil
}

// Bytes returns what is kept.
func (t *Tail) Bytes() []byte { return t.Last(t.Limit) }

// Last returns up to n of the last bytes.
func (t *Tail) Last(n int) []byte { return t.kept[max(len(t.kept)-min(n, t.Limit), 0):] }

// Truncated reports whether more was written than is kept.
func (t *Tail) Truncated() bool { return t.total > int64(t.Limit) }

// Record is the stored result of a command. Output that is text is stored as text, for
// people to read. Neither form is much over one and a half times the output's length.
type Record struct {
	ExitCode     int    `json:"exit_code,omitempty"`
	Stdout       string `json:"stdout,omitempty"`
	StdoutBase64 []byte `json:"stdout_base64,omitempty"`
	Truncated    bool   `json:"truncated,omitempty"`
	Stderr       string `json:"stderr,omitempty"`
	StderrBase64 []byte `json:"stderr_base64,omitempty"`
}

// NewRecord returns the record of a command that has exited.
func NewRecord(code int, stdout, stderr *Tail) Record {
	r := Record{ExitCode: code, Truncated: stdout.Truncated()}
	r.Stdout, r.StdoutBase64 = pack(stdout.Bytes())
	r.Stderr, r.StderrBase64 = pack(stderr.Bytes())
	return r
}

// Outputs returns the bytes that were recorded.
func (r *Record) Outputs() (stdout, stderr []byte) {
	return append(r.StdoutBase64, r.Stdout...), append(r.StderrBase64, r.Stderr...)
}

func pack(data []byte) (text string, raw []byte) {
	escapes := 0
	for _, c := range data {
		switch {
		case c == '\n', c == '\r', c == '\t', c == '"', c == '\\':
			escapes++
		case c < ' ':
			escapes += len(`\u0000`) - 1
		}
	}
	if escapes > len(data)/2+64 || !utf8.Valid(data) {
		return "", data
	}
	return string(data), nil
}

var colours = regexp.MustCompile(`\x1b\[[0-9;?]*[A-Za-z]`)

// LastLines returns up to n of the last lines of some output that are not blank, as
// text that is safe to print.
func LastLines(output []byte, n int) []string {
	var lines []string
	// A progress meter ends its lines with CR.
	for line := range bytes.FieldsFuncSeq(colours.ReplaceAll(output, nil), func(r rune) bool { return r == '\n' || r == '\r' }) {
		if line = bytes.TrimRightFunc(line, unicode.IsSpace); len(line) > 0 {
			lines = append(lines, Printable(string(line)))
		}
	}
	return lines[max(len(lines)-n, 0):]
}

// Printable puts U+FFFD for what would steer a terminal, and for bytes that are not UTF-8.
func Printable(s string) string {
	return strings.Map(func(r rune) rune {
		if r != '\t' && unicode.In(r, unicode.Cc, unicode.Bidi_Control) {
			return utf8.RuneError
		}
		return r
	}, s)
}

// Hopeless reports whether an error of [Run] would come again: there is no such program
// or folder, or it may not be used.
func Hopeless(err error) bool {
	_, lookup := errors.AsType[*exec.Error](err)
	return lookup || errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission)
}
