package sheet

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode/utf8"
)

// delimiters are those that a header may show.
const delimiters = ",;\t|"

// ErrNoHeader means that a table has no line that is not blank.
var ErrNoHeader = errors.New("the file has no header")

// Table reads the rows of a CSV file under its header.
//
// It does not use encoding/csv, which cannot drop the spaces around a value and keep
// those inside its quotes, or bound a row whose quote is never closed.
type Table struct {
	// Header has the names of the columns. No two are equal, whatever their case.
	Header []string

	lines *lines
	comma string
	// start is the line on which the last row began.
	start int
}

// NewTable reads a table's header.
func NewTable(r io.Reader, f Format) (*Table, error) {
	l, err := newLines(r, f.Encoding)
	if err != nil {
		return nil, err
	}
	t := &Table{lines: l, comma: f.Delimiter}
	if t.comma == "tab" || t.comma == `\t` {
		t.comma = "\t"
	}
	line, err := t.firstLine(f.Skip)
	switch {
	case errors.Is(err, io.EOF):
		return nil, ErrNoHeader
	case err != nil:
		return nil, err
	case t.comma == "":
		if t.comma, err = delimiterOf(line); err != nil {
			return nil, err
		}
	case utf8.RuneCountInString(t.comma) != 1 || t.comma == `"`:
		return nil, fmt.Errorf("the delimiter %q is not one character other than a quote", t.comma)
	}
	header, err := t.row(line)
	if err != nil {
		return nil, err
	}
	if err := t.name(header[:width(header)]); err != nil {
		return nil, fmt.Errorf("line %d: %w; if it is not the header, use --skip", t.start, err)
	}
	return t, nil
}

// firstLine returns the first line of the header.
func (t *Table) firstLine(skip int) (string, error) {
	for {
		line, err := t.text()
		if err != nil {
			return "", err
		}
		if sep, ok := strings.CutPrefix(strings.Trim(line, `"`), "sep="); ok && t.lines.number == 1 {
			t.comma = cmp.Or(t.comma, sep) // Excel's way to name the delimiter
		} else if t.lines.number > skip && strings.Trim(line, delimiters+t.comma+` "`) != "" {
			return line, nil
		}
	}
}

func (t *Table) text() (string, error) {
	line, err := t.lines.next()
	if err == nil && !utf8.ValidString(line) {
		err = t.lines.notUTF8()
	}
	return line, err
}

// delimiterOf returns the only likely delimiter in a header, or a comma if it has none.
func delimiterOf(header string) (string, error) {
	found, quoted := "", false
	for _, c := range header {
		if c == '"' {
			quoted = !quoted
		} else if !quoted && strings.ContainsRune(delimiters, c) && !strings.ContainsRune(found, c) {
			found += string(c)
		}
	}
	if len(found) > 1 {
		return "", fmt.Errorf("the header %.80q does not show one delimiter; name it with --delimiter or, if that line is a title, use --skip", header)
	}
	return cmp.Or(found, ","), nil
}

func (t *Table) name(header []string) error {
	seen := map[string]bool{}
	for i := range header {
		header[i] = strings.TrimSpace(header[i])
		switch name := strings.ToLower(header[i]); {
		case name == "":
			return fmt.Errorf("column %d needs a name", i+1)
		case seen[name]:
			return fmt.Errorf("column %d needs another name than %q, which is taken", i+1, header[i])
		default:
			seen[name] = true
		}
	}
	t.Header = header
	return nil
}

// width leaves out the empty columns with which spreadsheets pad a row.
func width(row []string) int {
	n := len(row)
	for n > 0 && strings.TrimSpace(row[n-1]) == "" {
		n--
	}
	return n
}

// Read returns the next row that is not empty, with a value for each column, or io.EOF.
func (t *Table) Read() ([]string, error) {
	for {
		line, err := t.text()
		if err != nil {
			return nil, err
		}
		row, err := t.row(line)
		switch n := len(t.Header); {
		case err != nil:
			return nil, err
		case width(row) == 0:
		case len(row) < n || width(row) > n:
			return nil, fmt.Errorf("line %d has %d values and the header %.80q has %d; mend the line or, if the header is wrong, use --skip or --delimiter",
				t.start, len(row), strings.Join(t.Header, t.comma), n)
		case slices.Equal(row[:n], t.Header):
			return nil, fmt.Errorf("line %d repeats the header; remove it", t.start)
		default:
			return row[:n], nil
		}
	}
}

// row splits a line, and reads further ones while a quote is open.
func (t *Table) row(line string) (values []string, err error) {
	t.start = t.lines.number
	spaces := strings.Replace(" \t\u00a0", t.comma, "", 1)
	size := len(line)
	for more := true; more; {
		var value string
		if rest, quoted := strings.CutPrefix(strings.TrimLeft(line, spaces), `"`); !quoted {
			value, line, more = strings.Cut(line, t.comma)
			values = append(values, strings.Trim(value, spaces))
			continue
		} else if value, line, err = t.unquote(rest, &size); err != nil {
			return nil, err
		}
		if line, more = strings.CutPrefix(strings.TrimLeft(line, spaces), t.comma); !more && line != "" {
			return nil, fmt.Errorf("line %d has text after a closing quote; double each quote inside a quoted value or, if the delimiter is not %q, use --delimiter",
				t.lines.number, t.comma)
		}
		values = append(values, value)
	}
	return values, nil
}

// unquote returns a value up to its closing quote, and the rest of that line.
func (t *Table) unquote(line string, size *int) (value, rest string, err error) {
	var b strings.Builder
	for {
		part, after, found := strings.Cut(line, `"`)
		switch b.WriteString(part); {
		case found && !strings.HasPrefix(after, `"`):
			return b.String(), after, nil
		case found:
			b.WriteByte('"')
			line = after[1:]
			continue
		}
		b.WriteByte('\n')
		line, err = t.text()
		if *size += len(line) + 1; errors.Is(err, io.EOF) || *size > MaxLine {
			return "", "", fmt.Errorf("line %d opens a quote that is not closed within the file, or within %d MiB", t.start, MaxLine>>20)
		} else if err != nil {
			return "", "", err
		}
	}
}
