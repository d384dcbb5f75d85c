package main

import (
	"bytes"
	"crypto/sha256"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// format is what a file may not say about itself.
type format struct {
	encoding, delimiter string
	skip                int
}

// sheet is a file's content. Every row has a value for each name in the header.
type sheet struct {
	header []string
	rows   [][]string
}

func (s *sheet) digest() string {
	h := sha256.New()
	fmt.Fprintf(h, "%q", s.header)
	for _, row := range s.rows {
		fmt.Fprintf(h, "%q", row)
	}
	return fmt.Sprintf("%x", h.Sum(nil))
}

// parse reads a CSV file as spreadsheets and people write them. Where it would have to
// guess, it names the line and the flag instead.
func parse(data []byte, f format) (*sheet, error) {
	text, err := decode(data, f.encoding)
	if err != nil {
		return nil, err
	}
	// Lines above the header are emptied, not removed, so that errors count lines rightly.
	above, declared := 0, ""
	for ; text != ""; above++ {
		line, rest, _ := strings.Cut(text, "\n")
		if sep, ok := strings.CutPrefix(strings.Trim(line, "\"\r"), "sep="); ok && above == 0 {
			declared = sep // Excel's way to name the delimiter
		} else if above >= f.skip && strings.Trim(line, ",;|\t\r ") != "" {
			break
		}
		text = rest
	}
	if f.delimiter == "" {
		f.delimiter = declared
	}
	comma, err := delimiter(text, f.delimiter)
	if err != nil {
		return nil, err
	}
	r := csv.NewReader(strings.NewReader(strings.Repeat("\n", above) + text))
	r.Comma, r.FieldsPerRecord = comma, -1
	return read(r)
}

func read(r *csv.Reader) (*sheet, error) {
	var s sheet
	for {
		row, err := r.Read()
		switch {
		case errors.Is(err, io.EOF) && s.header == nil:
			return nil, errors.New("the file has no header")
		case errors.Is(err, io.EOF):
			return &s, nil
		case err != nil:
			return nil, fmt.Errorf(`%w; a value with a quote in it must be quoted, with no space around it, and its quotes doubled`, err)
		}
		line, _ := r.FieldPos(0)
		// Spreadsheets pad a sheet with empty rows and columns.
		width := len(row)
		for width > 0 && strings.TrimSpace(row[width-1]) == "" {
			width--
		}
		switch {
		case width == 0:
		case s.header == nil:
			if s.header, err = names(row[:width]); err != nil {
				return nil, fmt.Errorf("line %d: %w; if it is not the header, use -skip", line, err)
			}
		case len(row) < len(s.header) || width > len(s.header):
			return nil, fmt.Errorf("line %d has %d values and the header %.80q has %d; mend the line or, if the header is wrong, use -skip or -delimiter",
				line, len(row), strings.Join(s.header, string(r.Comma)), len(s.header))
		case slices.Equal(row[:len(s.header)], s.header):
			return nil, fmt.Errorf("line %d repeats the header; remove it", line)
		default:
			s.rows = append(s.rows, row[:len(s.header)])
		}
	}
}

func names(header []string) ([]string, error) {
	const maxColumns = 2000 // SQLite's limit
	if len(header) > maxColumns {
		return nil, fmt.Errorf("it has %d columns and the limit is %d", len(header), maxColumns)
	}
	seen := map[string]bool{}
	for i := range header {
		header[i] = strings.TrimSpace(header[i])
		switch name := strings.ToLower(header[i]); {
		case name == "":
			return nil, fmt.Errorf("column %d needs a name", i+1)
		case seen[name]:
			return nil, fmt.Errorf("column %d needs another name than %q, which is taken", i+1, header[i])
		default:
			seen[name] = true
		}
	}
	return header, nil
}

// decode returns the text in UTF-8, with lines that end in "\n" or "\r\n".
func decode(data []byte, name string) (string, error) {
	enc, err := htmlindex.Get(name)
	if err != nil {
		return "", fmt.Errorf("-encoding %q is not known; try utf-8, utf-16le, windows-1252 or shift_jis", name)
	}
	decoded, _, err := transform.Bytes(unicode.BOMOverride(enc.NewDecoder()), data)
	if err != nil {
		return "", err
	}
	line := func(i int) int { return 1 + bytes.Count(decoded[:i], []byte("\n")) }
	// A decoder puts U+FFFD for what it cannot read. Only valid UTF-8 is trusted to mean it.
	if i := bytes.IndexRune(decoded, utf8.RuneError); i >= 0 && !utf8.Valid(data) {
		return "", fmt.Errorf("line %d is not %s text; save the file as CSV in UTF-8, or name its encoding, as in -encoding windows-1252", line(i), name)
	}
	if i := bytes.IndexByte(decoded, 0); i >= 0 {
		return "", fmt.Errorf("line %d has a NUL byte; remove it or, if the file is UTF-16, use -encoding utf-16le", line(i))
	}
	text := strings.TrimLeft(strings.TrimSuffix(string(decoded), "\x1a"), "\ufeff") // DOS ended a file with Ctrl-Z.
	if first, _, _ := strings.Cut(text, "\n"); strings.Contains(strings.TrimRight(first, "\r"), "\r") {
		text = strings.ReplaceAll(text, "\r", "\n")
	}
	return text, nil
}

// delimiter returns the chosen delimiter, or else the only likely one in the header.
func delimiter(text, chosen string) (rune, error) {
	found := []rune(chosen)
	switch {
	case chosen == "tab":
		return '\t', nil
	case len(found) > 1:
		return 0, fmt.Errorf("the delimiter %q is not one character", chosen)
	case len(found) == 1:
		return found[0], nil
	}
	quoted := false
	for _, c := range text {
		if c == '"' {
			quoted = !quoted
		} else if c == '\n' && !quoted {
			break
		} else if !quoted && strings.ContainsRune(",;\t|", c) && !slices.Contains(found, c) {
			found = append(found, c)
		}
	}
	switch {
	case len(found) == 1:
		return found[0], nil
	case text == "":
		return ',', nil
	}
	first, _, _ := strings.Cut(text, "\n")
	return 0, fmt.Errorf("the header %.80q does not show one delimiter; name it with -delimiter or, if that line is a title, use -skip", first)
}
