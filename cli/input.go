package cli

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// maxInput is four times the engine's default limit, which leaves room for UTF-16
// and indentation, and stops an endless stream.
const maxInput = 64 << 20

// readJSON returns the JSON that an argument stands for: itself, the file after an
// @, or for - the standard input.
func (p *program) readJSON(ctx context.Context, arg string) (json.RawMessage, error) {
	source, data, err := "the input", []byte(arg), error(nil)
	path, isFile := strings.CutPrefix(arg, "@")
	switch {
	case path == "-":
		source = "the standard input"
		data, err = interruptible(ctx, func() ([]byte, error) { return readBounded(p.stdin) })
	case isFile:
		source = fmt.Sprintf("the file %q", path)
		data, err = interruptible(ctx, func() ([]byte, error) { return readFile(path) })
	}
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	if err == nil {
		data, err = toUTF8(data)
	}
	if err != nil {
		return nil, usagef("cannot read %s: %w", source, err)
	}
	if err := checkJSON(data); err != nil {
		return nil, usagef("%s is not JSON: %w%s", source, err, inlineAdvice(arg))
	}
	return data, nil
}

// interruptible lets Ctrl-C end a read from a terminal or a pipe, which nothing can cancel.
func interruptible(ctx context.Context, read func() ([]byte, error)) ([]byte, error) {
	var data []byte
	done := make(chan error, 1)
	go func() {
		var err error
		data, err = read()
		done <- err
	}()
	select {
	case err := <-done:
		return data, err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func readFile(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, errors.Unwrap(err) // The caller names the file.
	}
	defer f.Close()
	return readBounded(f)
}

func readBounded(r io.Reader) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, maxInput+1))
	if len(data) > maxInput {
		return nil, fmt.Errorf("it is over the limit of %d MiB; pass the workflow a file's name instead of its contents", maxInput>>20)
	}
	return data, err
}

// toUTF8 decodes text in any Unicode encoding. Damage is an error, where the
// decoders would put U+FFFD in its place.
func toUTF8(data []byte) ([]byte, error) {
	if enc := wideEncoding(data); enc != nil {
		text, err := enc.NewDecoder().Bytes(data)
		if err != nil {
			return nil, err
		}
		if again, err := enc.NewEncoder().Bytes(text); err != nil || !bytes.Equal(again, data) {
			return nil, errors.New("it starts as UTF-16 or UTF-32 and does not go on so; save it again as UTF-8")
		}
		data = text
	}
	// PowerShell may add a byte-order mark to text that has one, and DOS tools end it with Ctrl-Z.
	data = bytes.TrimSuffix(bytes.TrimLeft(data, "\ufeff"), []byte("\x1a"))
	for i := 0; i < len(data); {
		r, size := utf8.DecodeRune(data[i:])
		if r == utf8.RuneError && size == 1 {
			return nil, fmt.Errorf("%s: the byte 0x%X is not UTF-8, and its code page cannot be guessed; save it as UTF-8", place(data, i), data[i])
		}
		i += size
	}
	return data, nil
}

// wideEncoding recognises UTF-16 and UTF-32 by a byte-order mark, or else by where the
// zeros are: JSON starts with an ASCII character, and has no NUL.
func wideEncoding(data []byte) encoding.Encoding {
	switch head := string(data[:min(len(data), 4)]); {
	case len(head) < 2:
		return nil
	case head == "\xff\xfe\x00\x00", head[1:] == "\x00\x00\x00":
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case head[:2] == "\x00\x00":
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case head[:2] == "\xff\xfe", head[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case head[:2] == "\xfe\xff", head[0] == 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	default:
		return nil
	}
}

func checkJSON(data []byte) error {
	if len(bytes.TrimSpace(data)) == 0 {
		return errors.New("it is empty")
	}
	syntax, ok := errors.AsType[*json.SyntaxError](json.Unmarshal(data, new(json.RawMessage)))
	if !ok {
		return nil
	}
	at := max(int(syntax.Offset)-1, 0)
	if r, size := utf8.DecodeRune(data[at:]); size > 1 {
		// encoding/json would name the character's first byte.
		return fmt.Errorf("%s: unexpected character %#U", place(data, at), r)
	}
	return fmt.Errorf("%s: %w", place(data, at), syntax)
}

func place(text []byte, offset int) string {
	before := text[:offset]
	line := before[bytes.LastIndexByte(before, '\n')+1:]
	return fmt.Sprintf("line %d, column %d", bytes.Count(before, []byte("\n"))+1, utf8.RuneCount(line)+1)
}

// inlineAdvice guesses why an argument that should be JSON is not.
func inlineAdvice(arg string) string {
	if arg == "" || arg == "-" || arg[0] == '@' {
		return ""
	}
	if info, err := os.Stat(arg); err == nil && !info.IsDir() {
		return "\nTo read that file, put @ before its name."
	}
	if arg[0] == '\'' || !strings.Contains(arg, `"`) {
		return "\nJSON needs double quotes around text, and the shell may have taken them. A file avoids that: @input.json"
	}
	return ""
}
