package cli_test

import (
	"fmt"
	"io"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

// onTerminal starts a process with a pseudo-terminal of 100 columns for its output.
// The channel is closed once all of that has been read.
func (f *folder) onTerminal(words string, args ...string) (*process, <-chan struct{}) {
	master, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	require.NoError(f, err)
	fd := int(master.Fd())
	require.NoError(f, unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0))
	require.NoError(f, unix.IoctlSetWinsize(fd, unix.TIOCSWINSZ, &unix.Winsize{Row: 24, Col: 100}))
	n, err := unix.IoctlGetInt(fd, unix.TIOCGPTN)
	require.NoError(f, err)
	terminal, err := os.OpenFile(fmt.Sprint("/dev/pts/", n), os.O_RDWR|unix.O_NOCTTY, 0)
	require.NoError(f, err)
	defer terminal.Close()

	p := f.prepare(words, args...)
	p.Stdout, p.Stderr = terminal, terminal
	require.NoError(f, p.Start())
	read := make(chan struct{})
	go func() {
		defer close(read)
		defer master.Close()
		_, _ = io.Copy(&p.out, master) // It ends with EIO.
	}()
	return p, read
}

func TestBarOnATerminal(t *testing.T) {
	f := newFolder(t)
	f.write("hold", "")
	f.env = []string{"TERM=xterm"}
	run, read := f.onTerminal("shop run crawl --input", site("docs"))
	run.await("fetch [############------------------]  40% 2/5, ")
	run.await("s left")
	run.signal(os.Interrupt)
	<-read
	screen := run.ends(130).out
	afterBars := screen[strings.LastIndex(screen, "\x1b8"):]
	assert.Contains(t, afterBars, "\x1b[Jcrawl-docs: fetch: 2/5, stopped", "the bar is wiped")
	assert.Contains(t, afterBars, "shop resume crawl-docs")

	f.env = []string{"TERM=dumb"}
	run, read = f.onTerminal("shop resume crawl-docs")
	run.await("crawl-docs: fetch: 2/5\r\n")
	f.remove("hold")
	<-read
	assert.NotContains(t, run.ends(0).out, "\x1b")
}
