package status

import (
	"bufio"
	"encoding/json"
	"fmt"
	"net/netip"
	"strconv"
	"time"
)

// Shell scripts parse olsrd's JSON with sed, so this encoder keeps its order of keys,
// its spacing and its six decimals, which encoding/json would not.
type (
	object []any // keys and values in turn
	array  func(add func(any))
)

var nothing array = func(func(any)) {}

func each[T any](items []T, show func(T) any) array {
	return func(add func(any)) {
		for _, item := range items {
			add(show(item))
		}
	}
}

func addresses(list []netip.Addr) array { return each(list, func(a netip.Addr) any { return a }) }

const (
	// Maps that run in a browser need the second header, and olsrd sends it.
	jsonHeaders     = "Content-Type: application/vnd.api+json\r\nAccess-Control-Allow-Origin: *\r\n"
	jsonErrorFormat = "{\"error\": %q}\n"
)

func (o object) page(w *bufio.Writer) {
	writeJSON(w, o)
	fmt.Fprintln(w)
}

// writeJSON leaves errors to the writer, which keeps the first for Flush.
func writeJSON(w *bufio.Writer, value any) {
	put := func(s string) { _, _ = w.WriteString(s) }
	switch v := value.(type) {
	case object:
		put("{")
		for i := 0; i < len(v); i += 2 {
			put(either(i == 0, `"`, `,"`))
			put(v[i].(string))
			put(`": `)
			writeJSON(w, v[i+1])
		}
		put("}")
	case array:
		put("[")
		separator := ""
		v(func(item any) {
			put(separator)
			separator = ","
			writeJSON(w, item)
		})
		put("]")
	case string:
		quoted, _ := json.Marshal(v) // strings always encode
		put(string(quoted))
	case netip.Addr, netip.Prefix:
		fmt.Fprintf(w, `"%v"`, v)
	case float64:
		put(strconv.FormatFloat(v, 'f', 6, 64))
	case time.Duration:
		fmt.Fprint(w, v.Milliseconds())
	default: // whole numbers and booleans
		fmt.Fprint(w, v)
	}
}
