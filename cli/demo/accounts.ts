import { DAY_MS, isoTime } from '../../shared/calendar.js';
import { Failure } from '../../shared/failure.js';

/** There is an account in each state. The sample visits spend grace's total. */
function sampleRecords(): [path: string, fields: object][] {
  return [
    ['plans/prepaid', { total: '1g', length: '30d', note: '1 GB for 30 days' }],
    ['plans/monthly', { month: '2g', exhausted: 1, note: 'Slowed once it is spent' }],
    ['plans/trial', { total: '3m', length: '7d', starts_on_use: true }],
    ['accounts/bob', { plan: 'prepaid' }],
    ['accounts/family', { plan: 'monthly', note: 'The pool of erin and frank' }],
    ['accounts/erin', { pool: 'family', month: '1g' }],
    ['accounts/frank', { pool: 'family' }],
    ['accounts/grace', { plan: 'trial' }],
    ['accounts/heidi', { plan: 'monthly', suspended: true, note: 'Has not paid' }],
    ['accounts/ivan', { plan: 'prepaid', expires_at: isoTime(Date.now() - DAY_MS) }],
  ];
}

export async function addSampleAccounts(adminPort: number, token: string): Promise<void> {
  for (const [path, fields] of sampleRecords()) {
    const response = await fetch(`http://127.0.0.1:${adminPort}/api/${path}`, {
      method: 'PUT',
      headers: { authorization: `Bearer ${token}` },
      body: JSON.stringify({ ...fields, actor: 'weir demo' }),
    });
    const answer = await response.text();
    if (!response.ok) throw new Failure(`the demo cannot make ${path}: ${answer}`);
  }
}
