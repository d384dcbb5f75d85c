package sqlstore

import (
	"strings"
	"sync"
)

// Dialect turns the templates of this package into one database's SQL.
// Arguments are written $1, $2 and so on.
type Dialect struct {
	// Qualifier goes before a table's name. The template @runs names the table
	// durable_runs.
	Qualifier string
	// Argument replaces the $ of an argument.
	Argument string
	// IndexHint replaces "{by " in {by name}, which names the index that a query
	// is written for. If it is empty, the hint is left out.
	IndexHint string
	// Macros holds the text of:
	//
	//	{text} {raw} {blob}  the column types for each Kind; text sorts by its bytes
	//	{serial}             a primary key that numbers itself
	//	{rising}             the same, never giving a number twice
	//	{clustered}          ends a table that is best kept in its primary key
	//	{lock}               ends a SELECT whose rows will be changed
	//	{skip}               the same, passing over rows that others have locked
	//	{alive}              1 if r.owner may be alive, and otherwise 0
	Macros map[string]string

	rendered sync.Map
}

// Render returns the SQL for a template.
func (d *Dialect) Render(template string) string {
	if sql, ok := d.rendered.Load(template); ok {
		return sql.(string)
	}
	var sql strings.Builder
	for rest := template; ; {
		i := strings.IndexAny(rest, "@${")
		if i < 0 {
			sql.WriteString(rest)
			break
		}
		sql.WriteString(rest[:i])
		mark := rest[i]
		rest = rest[i+1:]
		switch mark {
		case '@':
			sql.WriteString(d.Qualifier + "durable_")
		case '$':
			sql.WriteString(d.Argument)
		default:
			var name string
			name, rest, _ = strings.Cut(rest, "}")
			if index, ok := strings.CutPrefix(name, "by "); !ok {
				sql.WriteString(d.Macros[name])
			} else if d.IndexHint != "" {
				sql.WriteString(d.IndexHint + "durable_" + index)
			}
		}
	}
	d.rendered.Store(template, sql.String())
	return sql.String()
}
