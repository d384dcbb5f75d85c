package cli

import (
	"io"
	"os"
	"strings"
	"sync"

	"golang.org/x/term"
)

// console is the standard error, shared by remarks, logs and progress bars.
type console struct {
	mu sync.Mutex
	w  io.Writer
	// bars means that progress bars are below the cursor, in the way of the next line.
	bars bool
}

func newConsole(w io.Writer) *console {
	if w == nil {
		w = io.Discard
	}
	return &console{w: w}
}

// Write takes whole lines, whoever's they are, and makes them safe to show.
func (c *console) Write(lines []byte) (int, error) {
	text := cleanLines(hidePasswords(string(lines)))
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.bars {
		text = eraseBelow + text
	}
	_, err := io.WriteString(c.w, text)
	return len(lines), err
}

func (c *console) say(text string) {
	_, _ = c.Write([]byte(strings.TrimRight(text, "\n") + "\n")) // There is nowhere else to report to.
}

const eraseBelow = "\x1b[J"

// progress is the console as [durable.ShowProgress] needs it: with escape sequences
// let through, and recognisable as a terminal if it is one.
type progress struct{ c *console }

func (p progress) Write(data []byte) (int, error) {
	p.c.mu.Lock()
	defer p.c.mu.Unlock()
	p.c.bars = p.c.bars || strings.Contains(string(data), eraseBelow)
	return p.c.w.Write(data)
}

func (p progress) Fd() uintptr {
	if f, ok := p.c.w.(*os.File); ok {
		return f.Fd()
	}
	return ^uintptr(0)
}

// columns returns the width of a terminal, or 0 for any other stream.
func columns(w io.Writer) int {
	if f, ok := w.(*os.File); ok {
		if width, _, err := term.GetSize(int(f.Fd())); err == nil {
			return width
		}
	}
	return 0
}
