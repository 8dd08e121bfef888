// Runs the suite installed under argv[2] against the URL argv[3], and prints each test with its result.
import { createRequire } from 'module'
import { pathToFileURL } from 'url'

const [folder, base] = process.argv.slice(2)
const load = (path) => import(pathToFileURL(`${folder}/${path}`))
const fetch = createRequire(`${folder}/`)('node-fetch')
const suites = (await load('tests/index.mjs')).default
const runner = await load('client/runner.mjs')

await runner.runTests(suites, fetch, false, base, 40)
const results = runner.getResults()
const tests = suites.flatMap((suite) => suite.tests).filter((test) => !test.browser_only)
console.log(JSON.stringify(tests.map((test) => ({
  id: test.id,
  kind: test.kind ?? 'required',
  depends_on: test.depends_on ?? [],
  result: results[test.id] ?? ['Untested', 'it did not run']
}))))
