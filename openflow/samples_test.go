package openflow

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"math/big"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"meshflow/internal/testenv"
)

// TestSamples holds the codec against ryu's recorded messages and their decodings.
func TestSamples(t *testing.T) {
	paths, _ := filepath.Glob(filepath.Join(testenv.Shared(t, "openflow/messages"), "*.packet"))
	if len(paths) == 0 {
		t.Fatal("no samples")
	}
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) {
			frame, err := os.ReadFile(path)
			testenv.Check(t, err)
			h, m, err := Decode(frame)
			testenv.Check(t, err)
			again, err := Append(nil, h.XID, m)
			testenv.Check(t, err)
			if !bytes.Equal(again, frame) {
				t.Errorf("encodes as\n%x, not\n%x", again, frame)
			}
			text, err := os.ReadFile(path + ".json")
			testenv.Check(t, err)
			if strings.HasPrefix(filepath.Base(path), "ovs-") || bytes.Contains(text, []byte("ONFFlow")) {
				return // vendor contents stay opaque; the switch's tests see them refused
			}
			var want any
			d := json.NewDecoder(bytes.NewReader(text))
			d.UseNumber()
			testenv.Check(t, d.Decode(&want))
			compare(t, "message", reflect.ValueOf(m).Elem(), want)
		})
	}
}

// aliases maps ryu's names to ours, where they differ by more than case and underscores.
var aliases = map[string]string{
	"n_buffers": "Buffers", "n_tables": "Tables", "nw_ttl": "TTL", "mpls_ttl": "TTL",
	"packet_count": "Packets", "packet_in_count": "Packets", "packet_band_count": "Packets",
	"byte_count": "Bytes", "byte_in_count": "Bytes", "byte_band_count": "Bytes",
	"bucket_stats": "Buckets", "band_stats": "Bands",
	"mfr_desc": "Manufacturer", "hw_desc": "Hardware", "sw_desc": "Software",
	"serial_num": "Serial", "dp_desc": "Datapath",
	"instruction_ids": "Kinds", "action_ids": "Kinds", "oxm_ids": "FieldIDs",
}

var bodies = []string{
	"Desc", "Flows", "Aggregate", "Tables", "PortStats", "Queues", "GroupStats", "Groups",
	"GroupFeatures", "MeterStats", "Meters", "MeterFeatures", "TableFeatures", "Ports",
}

func member(got reflect.Value, key string) reflect.Value {
	if key == "body" {
		if kind := int(got.FieldByName("Type").Uint()); kind < len(bodies) {
			return got.FieldByName(bodies[kind])
		}
		return got.FieldByName("Vendor")
	}
	name := strings.ReplaceAll(key, "_", "")
	if alias, ok := aliases[key]; ok {
		name = alias
	}
	f := got.FieldByNameFunc(func(s string) bool { return strings.EqualFold(s, name) })
	if vendor := got.FieldByName("Vendor"); !f.IsValid() && vendor.IsValid() {
		return member(vendor, key)
	}
	return f
}

func compare(t *testing.T, path string, got reflect.Value, want any) {
	t.Helper()
	if !got.IsValid() {
		t.Errorf("%s: no such field", path)
		return
	}
	switch want := want.(type) {
	case map[string]any:
		for class, object := range want {
			compareObject(t, path+"."+class, class, got, object.(map[string]any))
		}
	case []any:
		if got.Kind() == reflect.Struct && len(want) == 1 { // ryu wraps some single bodies in a list
			compare(t, path, got, want[0])
			return
		}
		if got.Len() != len(want) {
			t.Errorf("%s has %d elements, want %d", path, got.Len(), len(want))
			return
		}
		for i := range want {
			compare(t, fmt.Sprintf("%s[%d]", path, i), got.Index(i), want[i])
		}
	default:
		text := got.Interface()
		switch v := text.(type) {
		case []byte:
			text = base64.StdEncoding.EncodeToString(v)
		case [6]byte:
			text = net.HardwareAddr(v[:])
		}
		if fmt.Sprint(text) != fmt.Sprint(want) {
			t.Errorf("%s = %v, want %v", path, text, want)
		}
	}
}

func compareObject(t *testing.T, path, class string, got reflect.Value, want map[string]any) {
	t.Helper()
	same := func(got any, key string) { compare(t, path+"."+key, reflect.ValueOf(got), want[key]) }
	switch v := got.Interface().(type) {
	case Match:
		same(v, "oxm_fields")
		return
	case OXM:
		if v.Field >= NumFields { // a vendor's field, or a later version's
			return
		}
		same(v.Field, "field")
		if !bytes.Equal(v.Value, fieldBytes(v.Field, want["value"])) || !bytes.Equal(v.Mask, fieldBytes(v.Field, want["mask"])) {
			t.Errorf("%s = %+v, want %v", path, v, want)
		}
		return
	case uint32: // a field id in table features
		same(Field(v>>9^classBasic<<7), "type")
		same(v>>8&1, "hasmask")
		return
	case HelloElement:
		var versions []int
		for bit := range 8 * len(v.Data) {
			if new(big.Int).SetBytes(v.Data).Bit(bit) == 1 {
				versions = append(versions, bit)
			}
		}
		same(versions, "versions")
		return
	case ErrorMessage:
		same(uint32(v.Code>>16), "type")
		delete(want, "type")
		for _, key := range []string{"code", "exp_type"} {
			if want[key] != nil {
				same(uint16(v.Code), key)
			}
			delete(want, key)
		}
	case Action:
		if strings.HasPrefix(class, "NX") {
			same(v.Experimenter, "experimenter")
			return
		}
	case TableProperty:
		if want["data"] != nil { // ryu shows a vendor's data as words
			words := []uint64{}
			for b := v.Vendor.Data; len(b) > 0; b = b[4:] {
				words = append(words, OXM{Value: b[:4]}.Uint())
			}
			same(words, "data")
			delete(want, "data")
		}
	case PacketOut:
		if _, dissected := want["data"].(map[string]any); dissected {
			delete(want, "data") // the bytes were compared by encoding
		}
	}
	for key, value := range want {
		if key != "len" && key != "length" && key != "actions_len" {
			compare(t, path+"."+key, member(got, key), value)
		}
	}
}

func fieldBytes(f Field, value any) []byte {
	switch value := value.(type) {
	case json.Number:
		n, _ := new(big.Int).SetString(value.String(), 10)
		return n.FillBytes(make([]byte, f.Size()))
	case string:
		if f.Size() == 6 {
			mac, _ := net.ParseMAC(value)
			return mac
		}
		return netip.MustParseAddr(value).AsSlice()
	}
	return nil
}
