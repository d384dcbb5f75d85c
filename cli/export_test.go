package cli_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestExportPrintsOrWritesANewFile(t *testing.T) {
	f := newFolder(t)
	f.failing("docs")
	results := f.exits(0, "durable export crawl-docs fetch")
	assert.Equal(t, `{"step":"fetch/page-1","key":"page-1","output":1}`+"\n"+`{"step":"fetch/page-2","key":"page-2","output":2}`+"\n", results.out)
	assert.Contains(t, f.ok(f.suggested(results.err, "export")), `"attempts":2,"error":"503 Service Unavailable`)

	assert.Equal(t, "Wrote 2 rows to Pages.CSV.\n", f.ok("durable export crawl-docs fetch --out Pages.CSV"))
	const table = "step,key,output\r\nfetch/page-1,page-1,1\r\nfetch/page-2,page-2,2\r\n"
	assert.Equal(t, "\uFEFF"+table, f.read("Pages.CSV"))
	assert.Equal(t, table, f.ok("durable export crawl-docs --task fetch --format plain-csv --out -"))

	assert.Contains(t, f.exits(4, "durable export crawl-docs --out durable.db").err, "give --out a new name")
	assert.Contains(t, f.exits(3, "durable export crawl-docs fecth --out typo.csv").err, `its loops are ["fetch"]`)
	assert.NotContains(t, strings.Join(f.files(), " "), "typo")
	f.exits(2, "durable export crawl-docs", "")
	f.exits(2, "durable export crawl-docs --format xlsx")
	f.exits(2, "durable export crawl-docs --format csv --json")
}
