package sheet_test

import (
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/internal/addon/sheet"
)

func all[T any](read func() (T, error)) (got []T, _ error) {
	for {
		v, err := read()
		if errors.Is(err, io.EOF) {
			return got, nil
		} else if err != nil {
			return got, err
		}
		got = append(got, v)
	}
}

func list(r io.Reader, f sheet.Format) ([]string, error) {
	l, err := sheet.NewList(r, f)
	if err != nil {
		return nil, err
	}
	return all(l.Read)
}

func table(text string, f sheet.Format) ([][]string, error) {
	t, err := sheet.NewTable(strings.NewReader(text), f)
	if err != nil {
		return nil, err
	}
	rows, err := all(t.Read)
	return append([][]string{t.Header}, rows...), err
}

type form struct {
	text string
	sheet.Format
}

func TestFormsOfOneList(t *testing.T) {
	for name, c := range map[string]form{
		"clean":           {text: "a\né\n"},
		"no last end":     {text: "a\né"},
		"Windows":         {text: "\ufeffa\r\né\r\n"},
		"converted twice": {text: "a\r\r\né\r\r\n"},
		"two joined":      {text: "\ufeffa\n\ufeffé\n"},
		"old line ends":   {text: "a\ré\r\x1a"},
		"blank lines":     {text: "\na\n \t\n\né\n\n"},
		"UTF-16":          {text: "\xff\xfea\x00\r\x00\n\x00\xe9\x00"},
		"big-endian":      {text: "\xfe\xff\x00a\x00\n\x00\xe9"},
		"UTF-32":          {text: "\xff\xfe\x00\x00a\x00\x00\x00\n\x00\x00\x00\xe9\x00\x00\x00"},
		"no mark":         {"a\x00\n\x00\xe9\x00", sheet.Format{Encoding: "utf-16le"}},
		"code page":       {"a\r\n\xe9\r\n", sheet.Format{Encoding: "windows-1252"}},
		"the mark wins":   {"\ufeffa\né", sheet.Format{Encoding: "windows-1252"}},
		"title":           {"Files\na\né", sheet.Format{Skip: 1}},
	} {
		got, err := list(iotest.OneByteReader(strings.NewReader(c.text)), c.Format)
		require.NoError(t, err, name)
		assert.Equal(t, []string{"a", "é"}, got, name)
	}
}

func TestALineIsKeptWhole(t *testing.T) {
	lines := []string{" a b ", `"q"`, "a;b,c", "caf\xe9", "x\ry", "\ufffd", strings.Repeat("x", sheet.MaxLine)}
	got, err := list(strings.NewReader(strings.Join(lines, "\n")), sheet.Format{})
	require.NoError(t, err)
	assert.Equal(t, lines, got)

	got, err = all(sheet.NewNULList(strings.NewReader("\xff\xfe\x00\x00 \x00a\r\nb")).Read)
	require.NoError(t, err)
	assert.Equal(t, []string{"\xff\xfe", " ", "a\r\nb"}, got)
}

func TestListRefusals(t *testing.T) {
	for text, want := range map[string]string{
		"a\x00\n\x00":                        "line 1 has a NUL byte",
		"a\r\ncaf\xe9\r\n":                   "line 2 is not UTF-8",
		"\xff\xfea\x00\n\x00b":               "line 2 is damaged",
		strings.Repeat("x", 2*sheet.MaxLine): "line 1 is over the limit",
	} {
		_, err := list(strings.NewReader(text), sheet.Format{})
		assert.ErrorContains(t, err, want, "%.40q", text)
	}
	_, err := list(strings.NewReader("a"), sheet.Format{Encoding: "klingon"})
	assert.ErrorContains(t, err, "not known")
}

func TestALineThatBreaksOffIsNoItem(t *testing.T) {
	got, err := list(io.MultiReader(strings.NewReader("a\n/home/ann"), iotest.ErrReader(io.ErrClosedPipe)), sheet.Format{})
	require.ErrorIs(t, err, io.ErrClosedPipe)
	assert.Equal(t, []string{"a"}, got)
}

func TestReadsNoFurtherThanItMust(t *testing.T) {
	r, w := io.Pipe()
	defer r.Close()
	go func() { _, _ = io.WriteString(w, "a\n1\n") }()
	tab, err := sheet.NewTable(r, sheet.Format{})
	require.NoError(t, err)
	row, err := tab.Read()
	require.NoError(t, err)
	assert.Equal(t, []string{"1"}, row)
}

func TestFormsOfOneTable(t *testing.T) {
	for name, c := range map[string]form{
		"byte-order mark":   {text: "\ufeffa,b\r\n1,é\r\n"},
		"UTF-16":            {text: "\xff\xfea\x00\t\x00b\x00\n\x001\x00\t\x00\xe9\x00"},
		"code page":         {"a,b\n1,\xe9", sheet.Format{Encoding: "windows-1252"}},
		"semicolons":        {text: "a;b\n1;é"},
		"Excel's hint":      {text: "sep=:\r\na:b\r\n1:é"},
		"old line ends":     {text: "a,b\r1,é\r\x1a"},
		"padding":           {text: ",,\n a , b ,\n\n1,é,\n,,\n"},
		"spaces":            {text: "a, b\n 1 , é \n"},
		"quotes":            {text: `"",""` + "\n" + `"a" , "b"` + "\n" + `"1", "é" `},
		"title":             {"Report, \"March\n\na,b\n1,é", sheet.Format{Skip: 1}},
		"a named delimiter": {"a\tb\n1\té", sheet.Format{Delimiter: "tab"}},
	} {
		got, err := table(c.text, c.Format)
		require.NoError(t, err, name)
		assert.Equal(t, [][]string{{"a", "b"}, {"1", "é"}}, got, name)
	}
}

func TestValues(t *testing.T) {
	for text, want := range map[string][]string{
		"x,y\n" + `a, "b, c"`:            {"a", "b, c"},
		"x,y\n" + `" a ","say ""hi"""`:   {" a ", `say "hi"`},
		"x,y\n" + `5" disk,"""b"""`:      {`5" disk`, `"b"`},
		"x,y\r\n\"a\r\n\r\nb\",\r\n":     {"a\n\nb", ""},
		"x\ty\tz\n\t\t\"c\"":             {"", "", "c"},
		"x;y\n1,5;2,5":                   {"1,5", "2,5"},
		"x\n" + `"one, and no other"`:    {"one, and no other"},
		`"x;1",y` + "\n" + `a;b,"c;d"  `: {"a;b", "c;d"},
	} {
		got, err := table(text, sheet.Format{})
		require.NoError(t, err, text)
		assert.Equal(t, [][]string{want}, got[1:], text)
	}
}

func TestTableRefusals(t *testing.T) {
	for text, want := range map[string]string{
		"":                  "no header",
		"a,b\n1,\xe9":       "line 2 is not UTF-8",
		"a\x00,\x00b\x00":   "line 1 has a NUL byte",
		"Report\na,b\n1,2":  "use --skip",
		"Report,\na,b\n1,2": "line 2 has 2 values",
		"a;b,c\n1;2,3":      "--delimiter",
		"a,b\n1":            "line 2 has 1 values",
		"\n\na,b\n1,2,3":    "line 4 has 3 values",
		"a,A\n1,2":          "column 2 needs another name",
		",b\n1,2":           "column 1 needs a name",
		"a,b\n1,2\na,b":     "line 3 repeats the header",
		"a,b\n1,\"cut":      "line 2 opens a quote",
		"a,b\n\"1\"2,3":     "line 2 has text after a closing quote",
		"sep=::\na::b":      "not one character",
		"a,b\n\"" + strings.Repeat("x\n", sheet.MaxLine) + "\",1": "line 2 opens a quote",
	} {
		_, err := table(text, sheet.Format{})
		assert.ErrorContains(t, err, want, "%.40q", text)
	}
}
