package cli

import (
	"bufio"
	"bytes"
	"io"
	"os"
	"runtime/debug"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func TestEveryUnicodeEncodingReadsAlike(t *testing.T) {
	for _, enc := range []encoding.Encoding{
		unicode.UTF8,
		unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM), utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM),
	} {
		for _, text := range []string{"7", `"Ā"`, "{\"a\":\r\n\"Zoë 😀 \ufffd\"}\r\n"} {
			for _, mark := range []string{"", "\ufeff"} {
				data, err := enc.NewEncoder().Bytes([]byte(mark + text))
				require.NoError(t, err)
				got, err := toUTF8(data)
				require.NoError(t, err, "%q", data)
				assert.Equal(t, text, string(got), "%q", data)
			}
		}
	}
}

func TestDamagedTextIsRefused(t *testing.T) {
	for data, want := range map[string]string{
		"{\n\"Zo\xeb\"}":               "line 2, column 4: the byte 0xEB",
		"\xff\xfe\"\x00\x00\xd8\"\x00": "UTF-16", // half of a surrogate pair
		"\xff\xfe1\x002":               "UTF-16",
	} {
		_, err := toUTF8([]byte(data))
		assert.ErrorContains(t, err, want)
	}
	assert.ErrorContains(t, checkJSON([]byte("{“a”: 1}")), "column 2: unexpected character U+201C")
}

type endless struct{}

func (endless) Read(p []byte) (int, error) { return len(p), nil }

func TestAnEndlessInputIsRefused(t *testing.T) {
	_, err := readBounded(endless{})
	assert.ErrorContains(t, err, "64 MiB")
}

func TestParseDuration(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"0": 0, "90s": 90 * time.Second, "30d": 30 * day, "1.5d": 36 * time.Hour, "1w2d3h": 9*day + 3*time.Hour,
	} {
		got, err := parseDuration(text)
		require.NoError(t, err, text)
		assert.Equal(t, want, got, text)
	}
	for _, text := range []string{"", "30", "d", "-1d", "1y", "1.2.3d", "99999999999d", "30 days"} {
		_, err := parseDuration(text)
		assert.Error(t, err, text)
	}
}

func TestTableAlignsWideCharactersAndFitsTheTerminal(t *testing.T) {
	var out bytes.Buffer
	p := &program{out: bufio.NewWriter(&out), columns: 50}
	table := p.table("ID", "N", "NOTE")
	table.add("日本語", "1", strings.Repeat("x", 99))
	table.add("e\u0301\t", "", "one\ntwo")
	table.flush()
	require.NoError(t, p.out.Flush())
	assert.Equal(t, "ID      N  NOTE\n日本語  1  "+strings.Repeat("x", 35)+"...\ne\u0301\\t     -  one\n", out.String())
}

func TestTheDashboardNeedsATokenBeyondLoopback(t *testing.T) {
	for _, addr := range []string{"127.0.0.1:0", "[::1]:80", "localhost:80"} {
		assert.NoError(t, (&dashboard{addr: addr}).check(), addr)
	}
	for _, addr := range []string{":80", "0.0.0.0:80", "[::]:80", "192.0.2.1:80", "localhost.example:80"} {
		assert.ErrorContains(t, (&dashboard{addr: addr}).check(), "DURABLE_TOKEN", addr)
		assert.NoError(t, (&dashboard{addr: addr, token: "secret"}).check(), addr)
	}
	assert.ErrorContains(t, (&dashboard{addr: "8080"}).check(), "a host and a port")

	// With no database either, a guard that failed would give another code, and open no port.
	app := App{DB: t.TempDir() + "/missing.db"}
	assert.Equal(t, exitUsage, app.Run(t.Context(), []string{"ui", "--addr", ":0"}, nil, nil, io.Discard))
}

func TestAddressesPrintWithoutPasswords(t *testing.T) {
	for given, want := range map[address]string{
		`C:\jobs\a.db`:                      `C:\jobs\a.db`,
		"postgres.db":                       "postgres.db",
		"postgres://ann:p@ss@db/jobs":       "postgres://ann@db/jobs",
		"postgres://db/jobs?password=x&a=b": "postgres://db/jobs?a=b",
		`host=db password = 'x \' y'`:       "host=db",
	} {
		assert.Equal(t, want, given.String())
	}
	const runID = "https://example.com:8443/@ann"
	assert.Equal(t, runID, hidePasswords(runID))
}

func TestTheStarterRequiresOnlyAReleasedVersion(t *testing.T) {
	for version, required := range map[string]bool{
		"v1.2.3": true, "v1.0.0-rc.1": true, "": false, "(devel)": false, "v0.0.0": false, "v1.2.3+dirty": false,
		"v0.0.0-20260102030405-0123456789ab": false, "v1.2.4-0.20260102030405-0123456789ab": false,
	} {
		tool := &debug.BuildInfo{Main: debug.Module{Path: modulePath, Version: version}}
		app := &debug.BuildInfo{Deps: []*debug.Module{&tool.Main}}
		for _, info := range []*debug.BuildInfo{tool, app} {
			assert.Equal(t, required, strings.Contains(goMod("m", libraryVersion(info)), "\nrequire "+modulePath+" "+version+"\n"), version)
		}
	}
	assert.Empty(t, libraryVersion(&debug.BuildInfo{Deps: []*debug.Module{{Path: modulePath, Version: "v1.0.0", Replace: &debug.Module{}}}}))

	mod, err := os.ReadFile("../go.mod")
	require.NoError(t, err)
	assert.Regexp(t, `(?m)^go `+goVersion+`\r?$`, string(mod))
}
