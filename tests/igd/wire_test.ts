import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { test } from "node:test";
import fc from "fast-check";
import { formatMessage, readRequest } from "../../lib/igd/wire/http.ts";
import { parseCall } from "../../lib/igd/wire/soap.ts";
import { escapeText, unescapeText } from "../../lib/igd/wire/xml.ts";
import { forAll } from "../support/property.ts";
import { envelope, readXml } from "./fixture.ts";

const TYPE = "urn:schemas-upnp-org:service:WANIPConnection:1";
const argsOf = (body, header = `"${TYPE}#Add"`) => {
  const call = parseCall(header, Buffer.from(body));
  return call && Object.fromEntries(call.args);
};
const soup = (...pieces) =>
  fc.array(fc.constantFrom(...pieces), { maxLength: 30 }).map((list) => list.join(""));

test("a request reads the same whole or in chunks, and is partial until its last byte", () => {
  forAll(
    fc.array(fc.uint8Array({ minLength: 1, maxLength: 40 }), { maxLength: 4 }),
    fc.nat(),
    (chunks, cut) => {
      const body = Buffer.concat(chunks);
      const framed = chunks.map((chunk) =>
        `${chunk.length.toString(16)};x=1\r\n${Buffer.from(chunk).toString("latin1")}\r\n`
      );
      for (
        const text of [
          formatMessage("POST /a HTTP/1.1", { "CONTENT-length": body.length }, body.toString("latin1")),
          formatMessage("POST /a HTTP/1.1", { "Transfer-Encoding": "Chunked" }, `${framed.join("")}0\r\n`),
        ]
      ) {
        assert.deepEqual(readRequest(text).request.body, body);
        assert.equal(readRequest(text.slice(0, cut % text.length)).state, "partial");
      }
    },
  );
});

test("sloppy requests are read, and senseless or large ones are not", () => {
  const { request } = readRequest("\r\nget  /a HTTP/1.0\nHOST:x \nSoapAction : y\njunk\n\n");
  assert.deepEqual([request.method, [...request.headers]], ["GET", [["host", "x"], ["soapaction", "y"]]]);
  const stateOf = (headers, body = "") => readRequest(`POST / HTTP/1.1\r\n${headers}\r\n\r\n${body}`).state;
  const chunked = "Transfer-Encoding: chunked";
  for (
    const parts of [["Content-Length: -1"], ["Content-Length: 1\r\nContent-Length: 2"], [
      "Transfer-Encoding: gzip",
    ], [chunked, "zz\r\n"]]
  ) {
    assert.equal(stateOf(...parts), "malformed", parts[0]);
  }
  for (
    const parts of [["Content-Length: 8193"], [`A: ${"a".repeat(4096)}`], [
      chunked,
      "1\r\na\r\n".repeat(1400),
    ]]
  ) {
    assert.equal(stateOf(...parts), "too-large");
  }
  assert.deepEqual([readRequest("a".repeat(4097)).state, readRequest("hello\n\n").state], [
    "too-large",
    "malformed",
  ]);
});

test("SOAP is read under any prefixes, with Windows's attributes, and in UTF-16", () => {
  const windows =
    `<?xml version="1.0"?>\r\n<SOAP-ENV:Envelope xmlns:SOAP-ENV="http://schemas.xmlsoap.org/soap/envelope/">
    <SOAP-ENV:Header/><!-- note --><SOAP-ENV:Body><m:Add xmlns:m="${TYPE}">
    <NewPort xmlns:dt="urn:schemas-microsoft-com:datatypes" dt:dt="ui2">080</NewPort><m:NewHost/>
    </m:Add></SOAP-ENV:Body></SOAP-ENV:Envelope>`;
  for (const body of [windows, `\ufeff${windows}`, Buffer.from(`\ufeff${windows}`, "utf16le")]) {
    assert.deepEqual(argsOf(body, `${TYPE}#Add`), { newport: "080", newhost: "" });
  }
  assert.deepEqual(argsOf("<Envelope><Body><Add/></Body></Envelope>"), {});
  for (
    const markup of ["<Delete/>", "<Add/><Add/>", "<Add><A>1</A><A>2</A></Add>", "<Add><A></Add>"]
  ) {
    assert.equal(argsOf(envelope(markup)), undefined, markup);
  }
  assert.equal(argsOf(envelope("<Add/>"), '"urn:a"><b#Add"'), undefined);
});

test("only the predefined and numeric entities are expanded, once, and a DTD is refused", () => {
  const body = envelope(
    "<Add><A>&lt;&amp;lt;&#65;&#x1F600;&#0;&#9999999;&nbsp;&x; & <![CDATA[&lt;]]></A></Add>",
  );
  assert.deepEqual(argsOf(body), { a: "<&lt;A😀\ufffd\ufffd&nbsp;&x; & &lt;" });
  for (const dtd of ['<!DOCTYPE a [<!ENTITY x "y">]>', '<!DOCTYPE a SYSTEM "a.dtd">', "<!doctype a>"]) {
    assert.equal(argsOf(body.replace("?>", `?>${dtd}`)), undefined);
    assert.equal(argsOf(Buffer.from(body.replace("?>", `?>${dtd}`), "utf16le")), undefined);
  }
});

test("any text stays text, and no input makes a parser throw", () => {
  forAll(
    fc.oneof(fc.string({ unit: "binary" }), soup("<", "&", "amp;", "]]>", "\r", "\0", "\ud800", "</A>")),
    (text) => {
      const escaped = escapeText(text);
      assert.equal(typeof readXml(`<A>${escaped}</A>`).A, "string");
      assert.equal(argsOf(envelope(`<Add><A>${escaped}</A></Add>`)).a, unescapeText(escaped));
      if (!escaped.includes("\ufffd")) assert.equal(unescapeText(escaped), text);
    },
  );
  forAll(
    soup("<Add>", "</Add>", "<A", ">", "</A>", "<!--", "<![CDATA[", "<?", '"', "&#", "\r\n", "0", "f"),
    (junk) => {
      assert.ok(Object.values(argsOf(envelope(junk)) ?? {}).every((value) => typeof value === "string"));
      assert.ok(readRequest(`POST / HTTP/1.1\nTransfer-Encoding: chunked\n\n${junk}`).state);
    },
  );
});
